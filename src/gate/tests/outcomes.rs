//! Claims and outcomes, when the store fails or an answer comes late.

use super::*;
use crate::action::EventKind;

/// Claims with a first attempt that the store fails.
async fn claim_after_a_failure(gate: &Arc<Gate>, id: &ActionId) -> bool {
    let database = rusqlite::Connection::open(gate.workspace.started.sqlite_file()).unwrap();
    database.execute_batch("ALTER TABLE actions RENAME TO away").unwrap();
    // An attempt begins by reading the admins' gates, so a new one shows when it is under way.
    let gate_on =
        "INSERT INTO documents (workspace, kind, id, body) VALUES ('test', 'gate', hex(randomblob(8)), '')";
    database.execute_batch(gate_on).unwrap();
    let (mut rules, mut claim) =
        (gate.watch_rules(), std::pin::pin!(gate.releases.claim(id, at(tool("one")))));
    tokio::select! { _ = &mut claim => panic!("it did not wait"), _ = rules.changed() => {} }
    await_writers(gate).await;
    database.execute_batch("ALTER TABLE away RENAME TO actions").unwrap();
    claim.await.unwrap().is_some()
}

async fn approved(bench: &Bench, n: u64) -> ActionId {
    let id = bench.call("one", n).await.id;
    bench.approve(&id, "bob").await;
    id
}

#[tokio::test]
async fn a_claim_whose_commit_was_in_doubt_is_resumed_only_by_its_own_process_and_only_unfinished() {
    let bench = Bench::new(POLICY).await;
    let (id, neighbour) = (approved(&bench, 1).await, Bench::open(&bench.folder).await);
    assert!(claim_after_a_failure(&bench.gate, &id).await);
    assert!(bench.claim(&id, "one").await.is_none());
    assert!(!claim_after_a_failure(&neighbour, &id).await);
    // To the store, this is a claim whose commit went through although it reported a failure.
    assert!(claim_after_a_failure(&bench.gate, &id).await);
    bench.gate.releases.record(&id, Outcome::Result(json!({})), None).await.unwrap();
    assert!(!claim_after_a_failure(&bench.gate, &id).await);
}

#[tokio::test]
async fn each_end_has_its_own_event_with_its_cause() {
    let bench = Bench::new(POLICY).await;
    let last = async |id: &ActionId| {
        bench.gate.reports.detail(id, Audience::Reviewer).await.unwrap().events.pop().unwrap()
    };
    let ends = [
        (Outcome::Result(json!({})), "Executed"),
        (Outcome::Result(json!({ "isError": true })), "Failed"),
        (Outcome::NotSent("no route".into()), "Failed: no route"),
        (Outcome::Unknown("no answer".into()), "Outcome unknown: no answer"),
    ];
    for (n, (outcome, told)) in (1..).zip(ends) {
        let id = approved(&bench, n).await;
        bench.claim(&id, "one").await.unwrap();
        bench.gate.releases.record(&id, outcome, None).await.unwrap();
        // A repeat, as after a commit whose answer was lost, changes nothing.
        bench.gate.releases.record(&id, Outcome::Unknown("again".into()), None).await.unwrap();
        assert_eq!(last(&id).await.describe(), told);
    }
    let id = bench.call("one", 0).await.id;
    bench.decide(&id, "bob", Answer::Reject, Shown::default()).await.unwrap();
    assert_eq!(last(&id).await.kind, EventKind::Rejected);
}

#[tokio::test]
async fn a_late_answer_is_not_kept_for_an_action_that_was_purged() {
    let mut bench = Bench::new(&format!("{POLICY}  retention: 1h")).await;
    let id = approved(&bench, 1).await;
    bench.claim(&id, "one").await.unwrap();
    bench.restart().await;
    bench.jump(3700);
    bench.gate.maintenance.sweep().await.unwrap();
    bench.gate.releases.record(&id, Outcome::Result(json!({ "private": true })), None).await.unwrap();
    let detail = bench.gate.reports.detail(&id, Audience::Reviewer).await.unwrap();
    assert_eq!((detail.action.purged, detail.outcome), (true, None));
}

#[tokio::test]
async fn an_answer_that_comes_after_its_process_was_given_up_is_kept_and_changes_no_status() {
    let mut bench = Bench::new(POLICY).await;
    let (sent, unsent) = (approved(&bench, 1).await, approved(&bench, 2).await);
    bench.claim(&sent, "one").await.unwrap();
    let neighbour = Bench::open(&bench.folder).await;
    assert!(neighbour.releases.due(|_| false).await.unwrap().is_empty());
    assert_eq!(bench.gate.releases.due(|_| false).await.unwrap().len(), 1);
    bench.restart().await;
    assert_eq!(neighbour.releases.due(|_| false).await.unwrap()[0].id, unsent);
    assert!(neighbour.releases.record(&unsent, Outcome::Result(json!({})), None).await.is_err());
    neighbour.releases.record(&sent, Outcome::Result(json!({ "late": true })), None).await.unwrap();
    let detail = bench.gate.reports.detail(&sent, Audience::Reviewer).await.unwrap();
    assert_eq!(
        (detail.action.status, detail.outcome),
        (Status::OutcomeUnknown, Some(Outcome::Result(json!({ "late": true }))))
    );
}

#[tokio::test]
async fn counts_of_passed_calls_outlast_a_write_that_fails() {
    let bench = Bench::new(POLICY).await;
    let database = rusqlite::Connection::open(bench.folder.path().join("state/countersign.db")).unwrap();
    assert!(bench.propose(0, "free", 1, json!({})).await.is_ok());
    database
        .execute_batch("CREATE TRIGGER fault BEFORE INSERT ON tallies BEGIN SELECT RAISE(ABORT, ''); END")
        .unwrap();
    assert!(lifecycle::passed::write(&bench.gate.workspace).await.is_err());
    database.execute_batch("DROP TRIGGER fault").unwrap();
    lifecycle::passed::write(&bench.gate.workspace).await.unwrap();
    assert_eq!(bench.gate.reports.totals().await.unwrap().passed, 1);
}

#[tokio::test]
async fn a_write_that_gave_up_waiting_never_runs_and_one_that_began_is_awaited() {
    let bench = Bench::new(POLICY).await;
    let (begin, begun) = tokio::sync::oneshot::channel();
    let (finish, finished) = std::sync::mpsc::channel();
    let (report_run, runs) = std::sync::mpsc::channel();
    let slow = bench.gate.workspace.write(move |_| {
        begin.send(()).unwrap();
        Ok(finished.recv().is_ok())
    });
    let behind = async {
        begun.await.unwrap();
        let write = bench.gate.workspace.write(move |_| Ok(report_run.send(()).is_ok()));
        let (written, ()) = tokio::join!(biased; write, skip_time(16));
        finish.send(()).unwrap();
        written
    };
    let (slow, behind) = tokio::join!(slow, behind);
    assert!(slow.unwrap() && behind.is_err());
    await_writers(&bench.gate).await;
    assert!(runs.try_recv().is_err());
}
