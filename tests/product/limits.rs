//! Each limit gives a refusal that names it, under a memory cap, and the connection lives.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::http::Session;
use crate::support::*;

/// With 256 MiB for all its data, threads' stacks included.
fn capped(world: &World) -> std::process::Command {
    world.shell("ulimit -d 262144; exec $CS serve")
}

fn assert_alive(agent: &mut Agent) {
    assert_has!(agent.call("read", json!({})).text(), "up ran read");
}

#[test]
fn a_message_larger_than_all_of_memory_is_refused_by_its_id() {
    let world = World::new().rules(json!({}));
    let mut agent = Agent::started(&mut capped(&world));
    agent.write(
        r#"{"jsonrpc":"2.0","id":77,"method":"tools/call","params":{"name":"send","arguments":{"a":""#,
    );
    let megabyte = vec![b'x'; 1 << 20];
    (0..300).for_each(|_| agent.write(&megabyte));
    agent.write("\"}}}\n");
    assert_has!(agent.response(77)["error"]["message"], "32 MiB", "limits.message_size");
    assert_alive(&mut agent);
    world.assert_nothing_ran();
}

#[test]
fn an_oversized_answer_or_http_body_is_refused() {
    let world = World::new().with(json!({ "limits": { "message_size": "100KiB" } }));
    let _proxy = world.serve_http();
    assert_has!(
        world.call("", "read", json!({ "do": "big", "size": 500_000 })).text(),
        "OUTCOME UNKNOWN",
        "limits.message_size"
    );
    assert_has!(
        Response::to(world.stateless(
            "",
            "tools/call",
            json!({ "name": "read", "arguments": { "a": "x".repeat(500_000) } })
        ))
        .is(413),
        "limits.message_size"
    );
    assert_has!(world.call("", "read", json!({})).text(), "up ran read");
}

#[test]
fn large_arguments_deep_nesting_and_too_many_waiting_actions_are_refused() {
    let world = World::new().with(json!({ "limits": { "waiting_actions": 3 } }));
    let mut agent = Agent::started(&mut capped(&world));
    assert_has!(
        agent.call("send", json!({ "a": "x".repeat(4 << 20) })).text(),
        "NOT RUN",
        "4 MiB",
        "limits.arguments_size"
    );
    let nested = |depth| {
        format!(
            "{{\"jsonrpc\":\"2.0\",\"id\":78,\"method\":\"tools/call\",\
             \"params\":{{\"name\":\"send\",\"arguments\":{{\"a\":{}{}}}}}}}\n",
            "[".repeat(depth),
            "]".repeat(depth)
        )
    };
    agent.write(nested(1_000_000));
    assert_has!(agent.response(78)["error"]["message"], "limits.json_depth");
    // The deepest call that is let in must also read back from the store.
    agent.write(nested(123));
    let ids =
        [agent.finish(78).id(), agent.hold("send", json!({ "n": 1 })), agent.hold("send", json!({ "n": 2 }))];
    assert_has!(agent.call("send", json!({ "n": 3 })).text(), "NOT RUN", "limits.waiting_actions");
    assert_eq!(agent.hold("send", json!({ "n": 1 })), ids[1]);
    world.run(&["reject", &ids[0]]).succeeded();
    agent.hold("send", json!({ "n": 3 }));
    world.assert_nothing_ran();
}

#[test]
fn a_huge_or_exploding_config_is_refused() {
    let world = World::new();
    world.write("proxy.agf.yaml", &"# filler\n".repeat(200_000));
    assert_has!(
        Output::of(&mut capped(&world)).failed(),
        "larger than the limit of 1 MiB",
        "COUNTERSIGN_MAX_CONFIG_SIZE"
    );
    let levels: String =
        (1..30).map(|n| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9))).collect();
    for seed in ["x".to_owned(), "x".repeat(500_000)] {
        world.write("proxy.agf.yaml", &format!("a0: &a0 [{seed}]\n{levels}"));
        assert_has!(
            Output::of(&mut capped(&world)).failed(),
            "proxy.agf.yaml",
            "may not expand without bound"
        );
    }
}

#[test]
fn wrong_tokens_and_sessions_are_limited() {
    let world = World::new().with_agents().with(json!({ "limits": { "failed_sign_ins": 3, "sessions": 1 } }));
    let _proxy = world.serve_http();
    Session::open(&world, "bot");
    assert_has!(Session::attempt(&world, "bot").1.is(429), "limits.sessions");
    let guess = || world.api("guess", "GET /approvals", Value::Null);
    assert_eq!([(); 3].map(|()| guess().status), [401; 3]);
    assert_has!(guess().is(429), "limits.failed_sign_ins");
}

#[test]
fn behind_a_trusted_proxy_wrong_tokens_count_against_their_own_client() {
    for (trusted, others_get) in [(json!(["127.0.0.1"]), 200), (json!([]), 429)] {
        let world = World::new()
            .with(json!({ "limits": { "failed_sign_ins": 1 }, "http": { "trusted_proxies": trusted } }));
        let _proxy = world.serve_http();
        let status = |who, hops| {
            Response::to(
                world.api_request(who, "GET /approvals", Value::Null).header("x-forwarded-for", hops),
            )
            .status
        };
        assert_eq!(
            [
                status("guess", "192.0.2.1"),
                status("guess", "192.0.2.9, 192.0.2.1"),
                status("alice", "192.0.2.2")
            ],
            [401, 429, others_get]
        );
    }
}

#[test]
fn a_stuck_upstream_gets_a_bounded_backlog() {
    let world = World::new().with(json!({ "limits": { "message_size": "2MiB", "open_requests": 50 } }));
    let mut agent = Agent::started(&mut capped(&world));
    agent.call("read", json!({ "do": "stall" }));
    let arguments = json!({ "filler": "x".repeat(1 << 20) });
    let last = (0..40).map(|_| agent.start_call("read", arguments.clone())).last().unwrap();
    assert_has!(agent.response(last)["error"]["message"], "limits.message_size");
    let last = (0..60).map(|_| agent.start_call("read", json!({}))).last().unwrap();
    assert_has!(agent.response(last)["error"]["message"], "limits.open_requests");
    assert_eq!(agent.result("ping", json!({})), json!({}));
}

#[test]
fn a_client_that_stops_reading_holds_its_upstream_back_and_loses_nothing() {
    let world = World::new();
    let mut proxy =
        Process(world.command(&["serve"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    let params = json!({
        "name": "read",
        "arguments": { "do": "big", "size": 1 << 20 },
        "_meta": modern_meta(json!({})),
    });
    let requests = (0..60).map(|id| {
        format!("{}\n", json!({ "jsonrpc": "2.0", "id": id, "method": "tools/call", "params": params }))
    });
    proxy.0.stdin.as_mut().unwrap().write_all(requests.collect::<String>().as_bytes()).unwrap();
    let mut answered = 0;
    until("the upstream to be held back", || {
        std::thread::sleep(std::time::Duration::from_secs(1));
        let before = std::mem::replace(&mut answered, world.read("upstreams/up.answered").len());
        before > 0 && before == answered
    });
    assert!(answered < 30, "{answered}");
    let answers = BufReader::new(proxy.0.stdout.take().unwrap()).split(b'\n').take(60);
    assert_eq!(answers.filter(|answer| answer.as_ref().unwrap().len() > 1 << 20).count(), 60);
}
