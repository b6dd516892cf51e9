//! The same work in a workspace with ten times the tools, the waiting actions and the history.

use sha2::Digest;

use crate::Target::AtMost;
use crate::client::{Http, Piped, passing};
use crate::setup::Workspace;
use crate::{Result, interleaved, judge, p50};

/// Copies an executed action, with its events and result, under random ids. The copies' events are
/// not signed, which nothing that is measured looks at.
const COPY: &str = "
    CREATE TEMP TABLE copies AS
        WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < HISTORY)
        SELECT 'act_' || lower(hex(randomblob(7))) AS new, n * 10 + 1000 AS at FROM numbers;
    INSERT INTO actions
        SELECT workspace, new, at, status, digest, agent, requester, run, tool_id, tool,
            lower(hex(randomblob(32))), NULL, created_at, NULL, kept_since, replace(record, id, new)
        FROM copies CROSS JOIN (SELECT * FROM actions LIMIT 1);
    INSERT INTO outcomes SELECT workspace, new, outcome
        FROM copies CROSS JOIN (SELECT * FROM outcomes LIMIT 1);
    INSERT INTO audit_events SELECT workspace, at + seq, new, body, mac
        FROM copies CROSS JOIN (SELECT * FROM audit_events WHERE seq BETWEEN 2 AND 5 LIMIT 4);
    UPDATE workspaces SET head_seq = (SELECT max(seq) FROM audit_events);
    INSERT INTO documents VALUES ('bench', 'pairing', 'CODE', NULL,
        '{\"code\":\"CODE\",\"reviewer\":\"reviewer\",\"issued_by\":\"reviewer\",\
          \"expires_at\":\"9000-01-01T00:00:00Z\"}');
    PRAGMA wal_checkpoint(TRUNCATE);";

struct Filled {
    agent: Piped,
    /// Another agent, whose run has a grant.
    granted: Piped,
    browser: Http,
    workspace: Workspace,
}

fn filled(factor: usize) -> Result<Filled> {
    let workspace = Workspace::new(10 * factor)?;
    let mut agent = Piped::start(&mut workspace.serve())?;
    let id = agent.park()?;
    Http::reviewer(workspace.port)?.approve(&id)?;
    agent.call("await_action", serde_json::json!({ "action_id": id }))?;
    drop(agent);
    let copy = COPY
        .replace("HISTORY", &(100_000 * factor).to_string())
        .replace("CODE", &hex::encode(sha2::Sha256::digest("pairing")));
    rusqlite::Connection::open(workspace.path("state/countersign.db"))?
        .execute_batch(&format!("PRAGMA cache_size = -1000000; {copy}"))?;
    let mut agent = Piped::start(&mut workspace.serve())?;
    (0..1000 * factor).try_for_each(|_| agent.park().map(drop))?;
    let mut browser = Http::connect(workspace.port)?;
    browser.fetch("POST /pair", "code=pairing")?;
    let mut granted = Piped::start(&mut workspace.serve())?;
    granted.obtain_grant(&mut Http::reviewer(workspace.port)?)?;
    Ok(Filled { agent, granted, browser, workspace })
}

pub fn run() -> Result {
    let (mut sizes, params) = ([filled(1)?, filled(10)?], passing(0));
    let measures = [
        ("a call", interleaved(&mut sizes, |size| p50(2000, || size.agent.echo(&params, 1, 1)))?),
        ("a park", interleaved(&mut sizes, |size| p50(30, || size.agent.park()))?),
        ("a granted call", interleaved(&mut sizes, |size| p50(30, || size.granted.echo_by_grant()))?),
        ("an inbox page", interleaved(&mut sizes, |size| p50(30, || size.browser.fetch("GET /inbox", "")))?),
        ("start-up", interleaved(&mut sizes, |size| p50(5, || Piped::start(&mut size.workspace.serve())))?),
    ];
    println!("\nFrom 10 tools, 1,000 waiting and 100,000 past actions to ten times each, p50 µs");
    for (what, figures) in measures {
        judge(
            &format!("{what}, {:.0} to {:.0}", figures[0], figures[1]),
            figures[1] / figures[0],
            AtMost(1.5),
        );
    }
    Ok(())
}
