-- From version 4 to 5, for both engines. The tables stay as they are. An action may now be a call to a client's own
-- tool, with a digest, a status and a preview that an older program would take for damage.

DELETE FROM documents WHERE 1 = 0;
