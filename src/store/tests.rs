//! One suite for both engines.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::sql::params;
use super::*;
use crate::action::{
    Action, Actor, Agent, Call, EventKind, Head, Mask, Origin, Outcome, Secret, Status, random_text,
};
use crate::formats::{json, time};

/// Two handles on one fresh workspace, as two processes would have, and one on a neighbouring workspace.
struct Stores {
    one: Store,
    two: Store,
    foreign: Store,
}

macro_rules! on_both_engines {
    ($($test:ident),* $(,)?) => {
        mod on_sqlite {$(
            #[tokio::test]
            async fn $test() {
                let folder = tempfile::tempdir().unwrap();
                super::$test(super::open(super::Database::Sqlite(folder.path().join("test.db"))).await).await;
            }
        )*}

        mod on_postgres {$(
            #[tokio::test]
            #[ignore = "needs a PostgreSQL URL in COUNTERSIGN_TEST_POSTGRES"]
            async fn $test() {
                let url = super::Secret::new(std::env::var("COUNTERSIGN_TEST_POSTGRES").unwrap());
                super::$test(super::open(super::Database::Postgres(url)).await).await;
            }
        )*}
    };
}

on_both_engines!(
    a_record_reads_back_exactly,
    a_failed_transaction_changes_nothing,
    of_racing_claims_one_succeeds,
    a_claim_needs_approval_digest_time_and_a_lease,
    filters_pages_and_totals_agree,
    workspaces_are_apart,
    racing_writers_make_one_chain,
    writes_that_wait_share_a_commit_and_fail_alone,
    a_write_that_changes_a_document_is_the_last_of_its_transaction,
    documents_expire,
    every_revision_finds_its_action,
    what_cannot_be_read_back_is_not_stored_and_a_damaged_row_hides_no_other,
    a_message_goes_to_one_sender_in_order,
    a_commit_is_heard_in_the_other_process,
);

async fn open(database: Database) -> Stores {
    let (name, other) = (random_text(12), random_text(12));
    let (one, two, foreign) = tokio::try_join!(
        Store::open(&database, &name),
        Store::open(&database, &name),
        Store::open(&database, &other)
    )
    .unwrap();
    tokio::try_join!(one.enlist(), two.enlist()).unwrap();
    Stores { one, two, foreign }
}

fn keys() -> Arc<Keyring> {
    Arc::new(Keyring::new("w", Secret::new("key"), Vec::new()))
}

async fn write<T: Send + 'static>(
    store: &Store,
    body: impl FnOnce(&mut Tx<'_>) -> Result<T, StoreError> + Send + 'static,
) -> T {
    store.write(Some(keys()), body).await.unwrap()
}

fn park(tx: &mut Tx<'_>, tool: &str) -> Result<Action, StoreError> {
    let origin = Origin {
        agent: Agent::remote("token", "bot", Some("alice")),
        run: "run".into(),
        process: tx.process.clone(),
        site: Default::default(),
        server: None,
        instance: None,
        is_stateful: false,
    };
    let arguments =
        json::parse_arguments(r#"{"z": 1.10, "nul": "\u0000'; --", "big": 123456789012345678901234567890}"#)
            .unwrap();
    let action = Action::new(
        "w",
        origin,
        Call::mcp("up", tool, arguments),
        Mask::default(),
        tx.now,
        Duration::from_secs(60),
    );
    tx.insert(&action)?;
    tx.record(EventKind::Requested, Some(&action.id), &Actor::system(), json!({})).map(|()| action)
}

async fn every_revision_finds_its_action(stores: Stores) {
    write(&stores.one, |tx| {
        let (action, edited) = (park(tx, "a")?, crate::action::Digest::of_text("edited"));
        let (agent, first) = (&action.origin.agent.key, CallMark::new(&"up.a".into(), &action.fingerprint));
        let (parked_at, second) = (tx.version()?, CallMark::new(&"up.a".into(), &edited));
        tx.add_revision(&action, &edited)?;
        for fingerprint in [&action.fingerprint, &edited] {
            assert_eq!(tx.actions_for_call(agent, fingerprint)?, std::slice::from_ref(&action.id));
            assert_eq!(tx.actions_for_call(&"token:other".into(), fingerprint)?, []);
        }
        assert_eq!(
            (tx.calls_open_since(tx.now)?, tx.calls_after(parked_at)?),
            (vec![first, second], vec![second])
        );
        tx.forget_revisions(&action.id)?;
        assert_eq!(tx.actions_for_call(agent, &edited)?, []);
        Ok(())
    })
    .await;
}

async fn what_cannot_be_read_back_is_not_stored_and_a_damaged_row_hides_no_other(stores: Stores) {
    write(&stores.one, |tx| {
        let (mut bad, good) = (park(tx, "a")?, park(tx, "b")?);
        bad.definition = (0..127).fold(json!(1), |inner, _| json!([inner]));
        assert!(matches!(tx.save(&bad), Err(StoreError::Refused(_))));
        tx.execute(
            "UPDATE actions SET record = '{' WHERE workspace = ?1 AND id = ?2",
            params![bad.id.as_str()],
        )?;
        let mut listed = tx.actions(&Filter::default(), Page::oldest(9))?;
        assert_eq!((listed[0].is_damaged, &listed[0].id, &listed[1]), (true, &bad.id, &good));
        tx.advance(&mut listed[0], Status::Cancelled)?;
        assert_eq!((tx.action(&bad.id)?.unwrap().status, tx.totals()?.waiting), (Status::Cancelled, 1));
        Ok(())
    })
    .await;
}

fn approved(tx: &mut Tx<'_>) -> Result<Action, StoreError> {
    let mut action = park(tx, "send")?;
    tx.advance(&mut action, Status::Approved).map(|()| action)
}

async fn a_record_reads_back_exactly(stores: Stores) {
    let outcome = Outcome::Result(json!({ "text": "é\u{0}" }));
    let stored = outcome.clone();
    let action = write(&stores.one, move |tx| {
        park(tx, "se\0nd").and_then(|action| tx.set_outcome(&action.id, Some(&stored)).map(|()| action))
    })
    .await;
    let id = action.id.clone();
    assert_eq!(
        write(&stores.two, move |tx| Ok((tx.action(&id)?, tx.outcome(&id)?))).await,
        (Some(action), Some(outcome))
    );
}

async fn a_failed_transaction_changes_nothing(stores: Stores) {
    let failed = stores
        .one
        .write(Some(keys()), |tx| {
            park(tx, "send").and_then(|mut action| tx.advance(&mut action, Status::Executing))
        })
        .await;
    assert!(matches!(failed, Err(StoreError::Refused(_))));
    let found =
        write(&stores.one, |tx| Ok((tx.action_ids(&Filter::default())?, tx.stored_head()?, tx.totals()?)))
            .await;
    assert_eq!(found, Default::default());
}

async fn of_racing_claims_one_succeeds(stores: Stores) {
    let action = write(&stores.one, approved).await;
    let claim = |store| {
        let mut action = action.clone();
        write(store, move |tx| Ok(tx.claim(&mut action)?.is_some()))
    };
    let claims = futures::future::join_all([&stores.one, &stores.two].repeat(5).into_iter().map(claim)).await;
    assert_eq!(claims.iter().filter(|claimed| **claimed).count(), 1);
}

async fn a_claim_needs_approval_digest_time_and_a_lease(stores: Stores) {
    assert!(
        write(&stores.one, |tx| park(tx, "send").and_then(|mut waiting| tx.claim(&mut waiting)))
            .await
            .is_none()
    );
    let mut action = write(&stores.one, approved).await;
    let mut other = action.clone();
    other.digest = "other".into();
    assert!(write(&stores.one, move |tx| tx.claim(&mut other)).await.is_none());
    stores.one.set_clock_ahead(60_000);
    assert_eq!(
        write(&stores.one, move |tx| Ok((tx.claim(&mut action)?.is_some(), tx.overdue(10)?.len()))).await,
        (false, 2)
    );
    let unlisted = stores
        .foreign
        .write(Some(keys()), |tx| approved(tx).and_then(|mut action| tx.claim(&mut action)))
        .await;
    assert!(unlisted.err().unwrap().to_string().contains("lease"));
}

async fn filters_pages_and_totals_agree(stores: Stores) {
    write(&stores.one, |tx| {
        let mut actions =
            ["a", "b", "a", "a"].into_iter().map(|tool| park(tx, tool)).collect::<Result<Vec<_>, _>>()?;
        tx.advance(&mut actions[0], Status::Rejected)?;
        let waiting = Filter {
            tool: Some("up.a".into()),
            requester: Some("alice".into()),
            ..Filter::status(Status::AwaitingApproval)
        };
        assert_eq!(tx.actions(&waiting, Page::oldest(u64::MAX))?, actions[2..]);
        assert_eq!(tx.actions(&waiting, Page { skip: 1, ..Page::newest(1) })?, actions[2..3]);
        assert_eq!(
            [
                tx.count_actions(&waiting)?,
                tx.count_actions(&Filter::default())?,
                tx.waiting_for(&"token:bot".into())?.waiting
            ],
            [2, 4, 3]
        );
        assert_eq!(tx.actions_for_call(&"token:bot".into(), &actions[0].fingerprint)?[0], actions[3].id);
        assert_eq!(
            (tx.figures_by_tool()?[&"up.a".into()].rejected, tx.figures_by_day(2)?[1].1.requested),
            (1, 4)
        );
        Ok(())
    })
    .await;
}

async fn workspaces_are_apart(stores: Stores) {
    let action = write(&stores.one, |tx| tx.put(&Note(None)).and_then(|()| approved(tx))).await;
    let id = action.id.clone();
    write(&stores.foreign, move |tx| {
        assert!(
            tx.action(&id)?.is_none()
                && tx.chain_after(0, 10)?.is_empty()
                && tx.documents::<Note>()?.is_empty()
        );
        Ok(())
    })
    .await;
    let saved = stores.foreign.write(Some(keys()), move |tx| tx.save(&action)).await;
    assert!(matches!(saved, Err(StoreError::Refused(_))));
}

async fn racing_writers_make_one_chain(stores: Stores) {
    futures::future::join_all(
        [&stores.one, &stores.two].repeat(10).into_iter().map(|store| write(store, approved)),
    )
    .await;
    let (links, stored) = write(&stores.one, |tx| Ok((tx.chain_after(0, 100)?, tx.stored_head()?))).await;
    let mut head = Head::default();
    links.iter().for_each(|link| drop(head.follow(link, &keys()).unwrap()));
    assert_eq!((head.seq, head), (20, stored));
}

type Body = Box<dyn FnOnce(&mut Tx<'_>) -> Result<u64, StoreError> + Send>;

/// Runs these writes while a first one waits until all are queued.
async fn queued_together(store: &Store, bodies: Vec<Body>) -> Vec<Result<u64, StoreError>> {
    let (open, opened) = std::sync::mpsc::channel();
    let first = write(store, move |_| Ok(opened.recv().is_ok()));
    let rest = futures::future::join_all(bodies.into_iter().map(|body| store.write(Some(keys()), body)));
    tokio::join!(biased; first, rest, async { open.send(()).unwrap() }).1
}

async fn writes_that_wait_share_a_commit_and_fail_alone(stores: Stores) {
    let kept = || -> Body { Box::new(|tx| park(tx, "kept").and_then(|_| tx.committed_version())) };
    let failing = |fail: fn(&mut Tx<'_>, Action) -> Result<(), StoreError>| -> Body {
        Box::new(move |tx| park(tx, "undone").and_then(|action| fail(tx, action)).map(|()| 0))
    };
    let mut rounds = 0;
    // A busy machine may end a transaction's turn early.
    loop {
        rounds += 1;
        let bodies = vec![
            kept(),
            failing(|tx, _| tx.totals().and(Err(StoreError::Refused("by its body".into())))),
            kept(),
            failing(|tx, action| tx.insert(&action)),
            kept(),
            failing(|tx, mut action| {
                action.status = Status::Approved;
                tx.save(&action)
            }),
            failing(|tx, _| tx.send("UPDATE no_table SET workspace = ?1", &[])),
            failing(|_, _| panic!("in a write")),
            kept(),
        ];
        let answers = queued_together(&stores.one, bodies).await;
        let is_ok: Vec<_> = answers.iter().map(Result::is_ok).collect();
        assert_eq!(is_ok, [true, false, true, false, true, false, false, false, true]);
        if answers[0].as_ref().ok() == answers[8].as_ref().ok() {
            break;
        }
        assert!(rounds < 200, "the writes never shared a transaction");
    }
    let found = |tx: &mut Tx<'_>| {
        Ok((
            tx.chain_after(0, 1000)?,
            tx.stored_head()?,
            tx.figures_by_tool()?,
            tx.action_ids(&Filter::default())?,
        ))
    };
    let (links, stored, figures, ids) = write(&stores.two, found).await;
    let mut head = Head::default();
    links.iter().for_each(|link| drop(head.follow(link, &keys()).unwrap()));
    assert_eq!((head.seq, ids.len() as u64, head), (4 * rounds, 4 * rounds, stored));
    let requested: Vec<_> =
        figures.iter().map(|(tool, figures)| (tool.as_str(), figures.requested)).collect();
    assert_eq!(requested, [("up.kept", 4 * rounds)]);
}

#[cfg(unix)]
#[tokio::test]
async fn a_write_fails_if_a_file_of_its_store_is_deleted_or_replaced_before_its_commit() {
    let changes: [fn(&std::path::Path) -> std::io::Result<()>; 2] = [
        |file| std::fs::remove_file(file),
        |file| std::fs::remove_file(file).and_then(|()| std::fs::write(file, "")),
    ];
    for name in ["test.db", "test.db-wal", "test.db-shm"] {
        for change in changes {
            let folder = tempfile::tempdir().unwrap();
            let store = Store::open(&Database::Sqlite(folder.path().join("test.db")), "w").await.unwrap();
            let file = folder.path().join(name);
            let during =
                store.write(Some(keys()), move |tx| park(tx, "a").map(|_| change(&file).unwrap())).await;
            let after = store.write(Some(keys()), |tx| park(tx, "b").map(drop)).await;
            for answer in [during, after] {
                let error = answer.unwrap_err().to_string();
                assert!(error.contains(&format!("{name} was deleted or replaced")), "{error}");
            }
        }
    }
}

async fn a_write_that_changes_a_document_is_the_last_of_its_transaction(stores: Stores) {
    let bodies: Vec<Body> = vec![
        Box::new(|tx| park(tx, "a").and_then(|_| tx.put(&Note(None))).and_then(|()| tx.committed_version())),
        Box::new(|tx| tx.committed_version()),
    ];
    let versions = queued_together(&stores.one, bodies).await;
    assert_eq!(versions.into_iter().map(Result::unwrap).collect::<Vec<_>>(), [0, 1]);
}

#[derive(Serialize, Deserialize)]
struct Note(Option<Timestamp>);

impl Document for Note {
    const KIND: &'static str = "note";

    fn id(&self) -> String {
        self.0.is_some().to_string()
    }

    fn expires_at(&self) -> Option<Timestamp> {
        self.0
    }
}

async fn documents_expire(stores: Stores) {
    write(&stores.one, |tx| {
        tx.put(&Note(None)).and_then(|()| tx.put(&Note(Some(time::after(tx.now, Duration::from_secs(60))))))
    })
    .await;
    let look = |tx: &mut Tx<'_>| Ok((tx.documents::<Note>()?.len(), tx.has_expired_documents()?));
    stores.two.set_clock_ahead(60_000);
    assert_eq!([write(&stores.one, look).await, write(&stores.two, look).await], [(2, false), (1, true)]);
    write(&stores.two, |tx| tx.drop_expired_documents()).await;
    assert_eq!(write(&stores.one, look).await, (1, false));
}

async fn a_message_goes_to_one_sender_in_order(stores: Stores) {
    write(&stores.one, |tx| {
        let id = park(tx, "send")?.id;
        tx.enqueue("hook", &id, Topic::Requested, std::time::Duration::ZERO)?;
        tx.record(EventKind::Expired, Some(&id), &Actor::system(), json!({}))?;
        tx.enqueue("hook", &id, Topic::Changed, std::time::Duration::ZERO)
    })
    .await;
    let lease = |store| write(store, |tx| tx.lease_delivery("hook"));
    let first = lease(&stores.one).await.unwrap();
    assert_eq!((first.topic, lease(&stores.two).await), (Topic::Requested, None));
    write(&stores.one, move |tx| tx.settle_delivery(&first, Some(tx.now))).await;
    let again = lease(&stores.two).await.unwrap();
    assert_eq!((again.topic, again.attempts), (Topic::Requested, 1));
    write(&stores.two, move |tx| tx.settle_delivery(&again, None)).await;
    assert_eq!(lease(&stores.one).await.unwrap().topic, Topic::Changed);
}

async fn a_commit_is_heard_in_the_other_process(stores: Stores) {
    let mut heard = stores.two.changes().0;
    // The listener may still be connecting, so the hint is given until it arrives.
    for _ in 0..600 {
        let mut action = write(&stores.two, |tx| park(tx, "send")).await;
        let id = action.id.clone();
        write(&stores.one, move |tx| tx.advance(&mut action, Status::Approved)).await;
        while let Ok(Ok(change)) = tokio::time::timeout(Duration::from_millis(100), heard.recv()).await {
            if stores.two.approved_elsewhere(&change) == [&id] && change.actions.contains(&id) {
                assert!(stores.one.approved_elsewhere(&change).is_empty());
                return assert_eq!(write(&stores.two, |tx| tx.living_processes()).await.len(), 2);
            }
        }
    }
    panic!("no hint arrived");
}
