//! What earlier releases stored must open, whole. `tests/data/store-N.sql` is a store as version N
//! of the schema wrote it, with an action in every status. Those files never change.

use crate::hooks::{store_one_of_each, with_local_tools};
use crate::phones::set_up_phone;
use crate::support::*;

const STATUSES: [&str; 9] = [
    "awaiting_approval",
    "approved",
    "executing",
    "executed",
    "failed",
    "outcome_unknown",
    "rejected",
    "expired",
    "cancelled",
];

/// A stored phone names its server, so that has a fixed address, on which no other test listens.
const PHONES_SERVER: &str = "127.0.86.1:8686";

fn world() -> World {
    let century = "36000d";
    let settings = json!({
        "signing_key": "the key of the stored fixtures", "servers": { "up": { "redact": ["pin"] } },
        "approvals": { "timeout": century, "link_ttl": century, "device_ttl": century, "hold": 0 },
    });
    World::new().with(settings).with_agents().governed(json!([
        { "name": "two", "match": { "tool": "pay" }, "approvers": { "quorum": 2 } },
        { "name": "brief", "condition": { "args_match": { "brief": true } }, "timeout": "1s" },
    ]))
}

#[test]
fn a_store_of_version_1_opens_whole_and_its_links_still_decide() {
    opens_whole(include_str!("../data/store-1.sql"));
}

#[test]
fn a_store_of_version_2_opens_whole_and_its_links_still_decide() {
    opens_whole(include_str!("../data/store-2.sql"));
}

#[test]
fn a_store_of_version_3_opens_whole_and_its_links_still_decide() {
    let world = opens_whole(include_str!("../data/store-3.sql"));
    assert_has!(world.run(&["grants"]).succeeded(), "to run `make`", "with the same `to`");
}

#[test]
fn a_store_of_version_4_opens_whole_and_its_links_still_decide() {
    let world = opens_whole(include_str!("../data/store-4.sql"));
    assert_has!(
        world.run(&["history", "--json"]).succeeded(),
        "Overwrites notes.txt",
        "+by hand",
        "To tidy up.",
        "up.read a.txt"
    );
}

#[test]
fn a_store_of_version_5_opens_whole_and_its_links_still_decide() {
    let world = opens_whole(include_str!("../data/store-5.sql"));
    assert_has!(
        world.typed(&["history", "--json"]).succeeded(),
        "Left to alice",
        "handed to Claude Code",
        "-two",
        "withheld"
    );
}

#[test]
fn a_store_of_version_6_opens_whole_and_its_links_still_decide() {
    let (dump, ntfy) = (include_str!("../data/store-6.sql"), Ntfy::at(PHONES_SERVER));
    let world = opens_whole(dump);
    assert_has!(world.run(&["history", "--json"]).succeeded(), "Approved by bob with a tap on a push");
    let _proxy = world.serve_http();
    ntfy.shown(&world.call("bot", "send", json!({ "n": 6 })).id()).tap("Approve");
    until("the call to run", || world.ran().contains(&json!({ "n": 6 })));
    assert_has!(Response::get(&world.url(&capture("-- phone's link: (.*)", dump))).is(200), "Zoë");
}

#[test]
fn version_1s_permanent_grant_and_edited_action_keep_working() {
    let world = world();
    std::fs::create_dir(world.path("state")).unwrap();
    world.database().execute_batch(include_str!("../data/store-1.sql")).unwrap();
    let proxy = world.serve_http();
    assert_eq!(world.call("bot", "erase", json!({ "n": 1 })).status(), "executed");
    let revisions: i64 =
        world.database().query_row("SELECT COUNT(*) FROM edits", [], |row| row.get(0)).unwrap();
    assert!(revisions > 0);
    drop(proxy);

    let elsewhere = world.server("production", &[]);
    let world = world.with(json!({ "servers": { "up": elsewhere } }));
    let _proxy = world.serve_http();
    assert_eq!(world.call("bot", "erase", json!({ "n": 2 })).status(), "awaiting_approval");
    assert_eq!(world.calls_to("production"), Vec::<Value>::new());
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn an_edit_of_version_1_sheds_no_rule_and_each_of_its_revisions_is_joined() {
    let to_a = json!({ "args_match": { "to": "A" } });
    let world = world().governed(json!([{ "name": "a", "condition": to_a, "approvers": { "quorum": 3 } }]));
    std::fs::create_dir(world.path("state")).unwrap();
    let database = world.database();
    database.execute_batch(include_str!("../data/store-1.sql")).unwrap();
    let edited = "SELECT id, record -> '$.call.arguments' FROM actions WHERE edited_fingerprint IS NOT NULL";
    let (id, arguments): (String, String) =
        database.query_row(edited, [], |row| Ok((row.get(0)?, row.get(1)?))).unwrap();
    // As after one more edit, only its events now name this revision.
    database.execute("UPDATE actions SET edited_fingerprint = 'a later one' WHERE id = ?1", [&id]).unwrap();

    let _proxy = world.serve_http();
    assert_has!(world.action(&id)["rules"], "org/a", "before an edit");
    let answer = world.call("bot", "pay", serde_json::from_str(&arguments).unwrap());
    // The fixture's server was at another path, so the call is found, and takes the action's place.
    assert_eq!(
        (answer.status(), &world.action(&id)["status"]),
        ("awaiting_approval".into(), &json!("cancelled"))
    );
    assert_eq!(world.ran(), Vec::<Value>::new());
    world.run(&["audit", "verify"]).succeeded();
}

fn opens_whole(dump: &str) -> World {
    let world = world();
    std::fs::create_dir(world.path("state")).unwrap();
    world.database().execute_batch(dump).unwrap();
    let noted = |name: &str| capture(&format!("-- {name}: (.*)"), dump);
    let history = world.run(&["history", "--json"]).json();
    let of = |status: &str| {
        history
            .as_array()
            .unwrap()
            .iter()
            .find(|action| action["status"] == status)
            .unwrap_or_else(|| panic!("no {status}"))
    };
    let [waiting, _, executing, executed, ..] = STATUSES.map(|status| of(status)["id"].as_str().unwrap());
    world.run(&["audit", "verify", "--head", &noted("head")]).succeeded();
    assert_has!(
        world.run(&["devices"]).succeeded()
            + &world.run(&["grants"]).succeeded()
            + &world.run(&["pins"]).succeeded(),
        "carol",
        "up.erase",
        "4 tools pinned"
    );
    assert_eq!(
        of("awaiting_approval")["arguments"].to_string(),
        r#"{"to":"Zoë","amount":1.10,"pin":"[redacted]"}"#
    );
    assert_eq!(
        (&of("awaiting_approval")["revision"], &of("rejected")["reason"]),
        (&json!(2), &json!("not today"))
    );

    let _proxy = world.serve_http();
    world.await_status(executing, "outcome_unknown");
    assert_has!(world.call("bot", "await_action", json!({ "action_id": executed })).text(), "up ran send");
    assert_has!(Response::get(&world.url(&noted("link"))).is(200), "Zoë", "bob has approved");
    assert_eq!(
        world.call("bot", "approve_action", json!({ "action_id": waiting, "code": "wrong" })).status(),
        "awaiting_approval"
    );
    assert_has!(
        Browser::default().decide(&world.url(&noted("link")), "reject").is(200),
        "Rejected by carol with a personal link"
    );
    world.run(&["audit", "verify", "--head", &noted("head")]).succeeded();
    world
}

#[test]
#[ignore = "writes the store for a new schema version, to the file that COUNTERSIGN_NEW_STORE names; needs sqlite3"]
fn write_a_store_with_an_action_in_every_status() {
    let read = json!({ "do": "file", "path": "notes.txt" });
    let file = json!({ "tool": "read", "arguments": read, "diff": "content", "title": "notes.txt" });
    let world =
        with_local_tools(world()).with(json!({ "servers": { "up": { "previews": { "erase": file } } } }));
    let mut proxy = world.serve_http();
    store_one_of_each(&world);
    let hold = |tool, arguments| world.call("bot", tool, arguments).id();
    let outcomes = [
        (json!({}), "executed"),
        (json!({ "do": "fail", "error": { "code": 1, "message": "No." } }), "failed"),
        (json!({ "do": "crash" }), "outcome_unknown"),
        (json!({ "do": "block" }), "executing"),
    ];
    for (arguments, status) in outcomes {
        let id = hold("send", arguments);
        world.approve(&id);
        world.await_status(&id, status);
    }
    for (arguments, same) in
        [(json!({ "command": "make" }), json!([])), (json!({ "to": "A" }), json!(["to"]))]
    {
        let id = hold("send", arguments);
        world
            .respond(
                "alice",
                &id,
                json!({ "status": "approved", "grant": "always", "similar": true, "same_arguments": same }),
            )
            .is(200);
        world.await_status(&id, "executed");
    }
    world
        .respond(
            "bob",
            &hold("send", json!({ "n": 1 })),
            json!({ "status": "rejected", "reason": "not today" }),
        )
        .is(200);
    world.call("bot", "read", json!({ "path": "a.txt" }));
    world.write("notes.txt", "one\n");
    let stale = hold("erase", json!({ "content": "two\n", "command": "ls && rm -r x" }));
    world.call(
        "bot",
        "await_action",
        json!({ "action_id": stale, "wait_seconds": 0, "reason": "To tidy up." }),
    );
    world.write("notes.txt", "by hand\n");
    world.approve(&stale);
    until("the second look", || world.action(&stale)["revision"] == 2);
    world.run(&["cancel", &stale]).succeeded();
    hold("send", json!({ "brief": true }));
    until("the expiry", || world.events().iter().any(|event| event["kind"] == "expired"));
    let ntfy = Ntfy::at(PHONES_SERVER);
    set_up_phone(&world, &ntfy, &["--reviewer", "bob", "--address", "127.0.0.1"]);
    let tapped = hold("send", json!({ "n": 2 }));
    ntfy.shown(&tapped).tap("Approve");
    world.await_status(&tapped, "executed");
    let (approved, waiting) =
        (hold("send", json!({ "n": 3 })), hold("pay", json!({ "to": "A", "pin": "1234" })));
    let phones_link = capture(r"(/r/\S+)", ntfy.shown(&waiting)["click"].as_str().unwrap());
    let edited: Value = serde_json::from_str(r#"{"to":"Zoë","amount":1.10,"pin":"[redacted]"}"#).unwrap();
    world.respond("bob", &waiting, json!({ "status": "approved", "modified_arguments": edited })).is(200);
    world.api("alice", "PUT /agent/test/tools/up.erase/approval", json!({ "enabled": false })).is(200);
    world.browser_of("carol");
    proxy.kill();
    world.typed(&["approve", &approved, "--yes"]).succeeded();
    let link = capture(r"(/r/\S+)", &world.clone().with(json!({ "user": "carol" })).personal_link(&waiting));
    let head = capture(r"head: (\S+)", &world.run(&["audit", "verify"]).succeeded());
    let version: i64 = world.database().pragma_query_value(None, "user_version", |row| row.get(0)).unwrap();
    let dump = Output::of(&mut world.shell("sqlite3 state/countersign.db .dump")).succeeded();
    std::fs::write(
        std::env::var("COUNTERSIGN_NEW_STORE").unwrap(),
        format!(
            "-- link: {link}\n-- phone's link: {phones_link}\n-- head: {head}\n\
             PRAGMA user_version = {version};\n{dump}"
        ),
    )
    .unwrap();
}
