-- Version 1, for both engines. Moments are milliseconds since the epoch.

-- Every write locks its workspace's row, which also holds the head of the audit chain.
CREATE TABLE workspaces (
    workspace TEXT PRIMARY KEY,
    head_seq  BIGINT NOT NULL,
    head_mac  TEXT NOT NULL
);

-- `record` is the whole action as JSON; the other columns repeat parts of it for look-up.
CREATE TABLE actions (
    workspace          TEXT NOT NULL,
    id                 TEXT NOT NULL,
    seq                BIGINT NOT NULL,
    status             TEXT NOT NULL,
    digest             TEXT NOT NULL,
    agent              TEXT NOT NULL,
    requester          TEXT,
    run                TEXT NOT NULL,
    tool_id            TEXT NOT NULL,
    tool               TEXT NOT NULL,
    fingerprint        TEXT NOT NULL,
    edited_fingerprint TEXT,
    idempotency_key    TEXT,
    created_at         BIGINT NOT NULL,
    due_at             BIGINT,
    kept_since         BIGINT,
    record             TEXT NOT NULL,
    PRIMARY KEY (workspace, id)
);
CREATE UNIQUE INDEX actions_in_order ON actions (workspace, seq);
CREATE INDEX actions_by_status ON actions (workspace, status, seq);
CREATE INDEX actions_by_agent ON actions (workspace, agent, seq);
CREATE INDEX actions_by_run ON actions (workspace, run, seq);
CREATE INDEX actions_by_call ON actions (workspace, fingerprint, agent, seq);
CREATE INDEX actions_by_edit ON actions (workspace, edited_fingerprint, agent) WHERE edited_fingerprint IS NOT NULL;
CREATE UNIQUE INDEX actions_by_key ON actions (workspace, idempotency_key, agent) WHERE idempotency_key IS NOT NULL;
CREATE INDEX actions_due ON actions (workspace, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX actions_kept ON actions (workspace, kept_since) WHERE kept_since IS NOT NULL;

CREATE TABLE outcomes (
    workspace TEXT NOT NULL,
    action_id TEXT NOT NULL,
    outcome   TEXT NOT NULL,
    PRIMARY KEY (workspace, action_id)
);

CREATE TABLE audit_events (
    workspace TEXT NOT NULL,
    seq       BIGINT NOT NULL,
    action_id TEXT,
    body      TEXT NOT NULL,
    mac       TEXT NOT NULL,
    PRIMARY KEY (workspace, seq)
);
CREATE INDEX audit_events_by_action ON audit_events (workspace, action_id, seq);

-- Grants, devices, pins and other small records, as JSON.
CREATE TABLE documents (
    workspace  TEXT NOT NULL,
    kind       TEXT NOT NULL,
    id         TEXT NOT NULL,
    expires_at BIGINT,
    body       TEXT NOT NULL,
    PRIMARY KEY (workspace, kind, id)
);
CREATE INDEX documents_due ON documents (workspace, expires_at) WHERE expires_at IS NOT NULL;

CREATE TABLE outbox (
    workspace TEXT NOT NULL,
    channel   TEXT NOT NULL,
    action_id TEXT NOT NULL,
    seq       BIGINT NOT NULL,
    topic     TEXT NOT NULL,
    attempts  BIGINT NOT NULL,
    due_at    BIGINT NOT NULL,
    sender    TEXT,
    PRIMARY KEY (workspace, channel, action_id, seq)
);
CREATE INDEX outbox_due ON outbox (workspace, channel, due_at);

-- Running totals, so that figures cost the same however long the history is.
CREATE TABLE tallies (
    workspace TEXT NOT NULL,
    day       BIGINT NOT NULL,
    subject   TEXT NOT NULL,
    measure   TEXT NOT NULL,
    amount    BIGINT NOT NULL,
    PRIMARY KEY (workspace, day, subject, measure)
);
