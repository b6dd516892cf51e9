-- From version 5 to 6, for both engines. The tables stay as they are. A vote may now come from a push, and the audit
-- trail may tell of phones, which an older program would take for damage.

DELETE FROM documents WHERE 1 = 0;
