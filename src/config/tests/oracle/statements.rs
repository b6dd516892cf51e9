//! Runs the SQL that is judged to only read, on SQLite and on PostgreSQL.

use rusqlite::fallible_iterator::FallibleIterator;
use serde_json::json;
use tokio_postgres::error::SqlState;

use super::{Dice, times};
use crate::config::tests::scene::Scene;
use crate::policy::Verdict;

const TABLES: &str = "CREATE TABLE t (a int, b text); INSERT INTO t VALUES (1, 'x'), (2, 'y');";

const PARTS: [(&str, &str); 6] = [
    (
        "text",
        "«statement» ¦ «statement» ¦ «statement»; «statement» ¦ SELECT «odd»«odd» «odd»; «write»; «odd» «odd»
        ¦ SELECT 1 «odd»«odd» «write» «odd» ¦ SELECT 'a«odd»; «write»; -- «odd»' ¦ SELECT '«odd»', «value» -- «odd»'",
    ),
    ("statement", "«query» ¦ «query» ¦ «query» ¦ «query» ¦ «write» ¦ EXPLAIN «query» ¦ EXPLAIN ANALYZE «statement»"),
    (
        "query",
        "SELECT «value» FROM t ¦ SELECT «value», «value» FROM t WHERE «value» IS NULL ¦ SELECT a FROM t ORDER BY «value»
        ¦ SELECT «value» ¦ SELECT * FROM («query») s ¦ WITH w AS («statement») SELECT 1
        ¦ WITH w AS (SELECT 1) «statement»
        ¦ SELECT 1 UNION «query» ¦ SELECT * INTO u FROM t ¦ SELECT * FROM t FOR UPDATE ¦ VALUES («value»)
        ¦ SELECT * FROM t LIMIT «value» ¦ SELECT * FROM t JOIN t o ON «value» = 1 ¦ SELECT * FROM «call»
        ¦ SELECT a FROM t GROUP BY a HAVING «value» > 0 ¦ SELECT sum(a) OVER (ORDER BY «value») FROM t
        ¦ SELECT count(*) FILTER (WHERE «value» = 1) FROM t ¦ PRAGMA table_info(t) ¦ SHOW search_path
        ¦ SELECT g.grow FROM generate_series(1, 2) g",
    ),
    (
        "value",
        "a ¦ 1 ¦ 2 ¦ 'x' ¦ 'x;y' ¦ \"a\" ¦ «call» ¦ abs(«value») ¦ coalesce(«value», 1) ¦ («query») ¦ «value» + 1
        ¦ CASE WHEN a = 1 THEN «value» END ¦ CAST(«value» AS int) ¦ («value»).grow ¦ t.a ¦
        «value»::int ¦ 1 /* «odd» */",
    ),
    ("call", "nextval('s') ¦ bump() ¦ \"bump\"() ¦ bump /**/ () ¦ abs(1) ¦ generate_series(1, 2) ¦ lower('A')"),
    (
        "odd",
        r#"' ¦ ' ¦ " ¦ ` ¦ \ ¦ \' ¦ '' ¦ E' ¦ $$ ¦ $a$ ¦ [ ¦ ] ¦ /* ¦ */ ¦ -- ¦ -- ¦ # ¦ ⏎ ¦ @a( ¦ $a( ¦ ) ¦ 1 ¦ a
        ¦ U&' ¦ x'"#,
    ),
];
const WRITES: &str =
    "DELETE FROM t ¦ DROP TABLE t ¦ UPDATE t SET a = 3 RETURNING a ¦ INSERT INTO t VALUES (3, 'z')
    ¦ DELETE FROM t RETURNING * ¦ CREATE TABLE u AS SELECT 1 ¦ REPLACE INTO t VALUES (3, 'z')
    ¦ PRAGMA user_version = 3";

/// The drawn texts that pass, with no dialect or with this one.
fn passing(dialect: &str) -> Vec<String> {
    let (scene, mut dice) = (Scene::new(), Dice::seeded());
    let policies =
        [json!("read_only"), json!({ "dialect": dialect })].map(|sql| scene.policy(json!({ "sql": sql })));
    let part = |dice: &mut Dice, name: &str| {
        dice.one_of(PARTS.iter().find(|(own, _)| *own == name).map_or(WRITES, |(_, choices)| choices))
            .to_owned()
    };
    let passes = |text: &String| {
        policies.iter().any(|policy| scene.judge(policy, json!({ "a": text })) == Verdict::Pass)
    };
    let texts: Vec<_> = (0..times(4000)).map(|_| dice.fill("«text»", &part)).filter(passes).collect();
    assert!(texts.len() > times(400), "too few passed to show anything");
    texts
}

/// Runs each statement until one fails. `Err` at one that SQLite says can write.
fn run_on_sqlite(database: &rusqlite::Connection, text: &str) -> Result<usize, ()> {
    let (mut batch, mut ran) = (rusqlite::Batch::new(database, text), 0);
    while let Ok(Some(mut statement)) = batch.next() {
        if !statement.readonly() {
            return Err(());
        }
        ran += usize::from(statement.raw_query().next().is_ok());
    }
    Ok(ran)
}

#[test]
fn sql_that_passes_changes_nothing_in_sqlite() {
    let database = rusqlite::Connection::open_in_memory().unwrap();
    database.execute_batch(TABLES).unwrap();
    assert_eq!(run_on_sqlite(&database, "SELECT 1; DROP TABLE t"), Err(()));
    let (before, mut ran) = (database.total_changes(), 0);
    for text in passing("sqlite") {
        ran += run_on_sqlite(&database, &text).unwrap_or_else(|()| panic!("{text:?} can write"));
        assert_eq!((database.total_changes(), database.is_autocommit()), (before, true), "{text:?}");
    }
    println!("{ran} statements ran");
    assert!(ran > times(200));
}

#[tokio::test]
#[ignore = "needs a PostgreSQL URL in COUNTERSIGN_TEST_POSTGRES"]
async fn sql_that_passes_runs_in_a_read_only_transaction_of_postgres() {
    let url = std::env::var("COUNTERSIGN_TEST_POSTGRES").unwrap();
    let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let schema = format!("oracle_{}", std::process::id());
    let bump = "CREATE FUNCTION bump() RETURNS int LANGUAGE sql AS 'UPDATE t SET a = a + 1 RETURNING a'; \
                CREATE FUNCTION grow(int) RETURNS int LANGUAGE sql AS 'SELECT bump()'";
    let setup =
        format!("CREATE SCHEMA {schema}; SET search_path = {schema}; {TABLES} CREATE SEQUENCE s; {bump}");
    client.batch_execute(&setup).await.unwrap();
    let run = async |text: &str| {
        client.batch_execute("BEGIN READ ONLY").await.unwrap();
        let result = client.batch_execute(text).await;
        client.batch_execute("ROLLBACK").await.unwrap();
        result.map_err(|error| error.code() == Some(&SqlState::READ_ONLY_SQL_TRANSACTION))
    };
    assert_eq!(run("SELECT bump()").await, Err(true));
    let mut ran = 0;
    for text in passing("postgres") {
        let result = run(&text).await;
        assert_ne!(result, Err(true), "{text:?} tried to write");
        ran += usize::from(result.is_ok());
    }
    println!("{ran} texts ran");
    assert!(ran > times(200));
    assert_eq!(client.query_one("SELECT sum(a) FROM t", &[]).await.unwrap().get::<_, i64>(0), 3);
    client.batch_execute(&format!("DROP SCHEMA {schema} CASCADE")).await.unwrap();
}
