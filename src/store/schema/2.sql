-- From version 1 to 2, for both engines.

-- The fingerprint of every call that an action was edited into, so that a retry finds any revision.
CREATE TABLE edits (
    workspace   TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    action_id   TEXT NOT NULL,
    seq         BIGINT NOT NULL,
    PRIMARY KEY (workspace, fingerprint, action_id)
);
CREATE INDEX edits_in_order ON edits (workspace, seq);

INSERT INTO edits (workspace, fingerprint, action_id, seq)
SELECT workspace, edited_fingerprint, id, seq FROM actions WHERE edited_fingerprint IS NOT NULL;

-- Their earlier revisions are only in their events. The gate adds those when it next serves.
INSERT INTO documents (workspace, kind, id, body)
SELECT workspace, 'edited_in_version_1', id, '"' || id || '"' FROM actions WHERE edited_fingerprint IS NOT NULL;

DROP INDEX actions_by_edit;
ALTER TABLE actions DROP COLUMN edited_fingerprint;

DELETE FROM documents WHERE kind = 'overtaken';
