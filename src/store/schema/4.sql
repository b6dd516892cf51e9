-- From version 3 to 4, for both engines. The tables stay as they are. An action may now have a preview, or belong to one
-- instance of its server, and an older program, which would run it without regard to either, must refuse the store.

DELETE FROM documents WHERE 1 = 0;
