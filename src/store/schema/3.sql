-- From version 2 to 3, for both engines. The tables stay as they are. A grant may now be for similar calls only, and
-- an older program, which would read it as a grant for any call, must refuse the store.

DELETE FROM documents WHERE 1 = 0;
