//! The examples and the manual agree with the product.

use std::path::{Path, PathBuf};

use crate::support::*;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub fn files(folder: &str, ending: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(ROOT).join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let below =
        |path: PathBuf| if path.is_dir() { files(path.to_str().unwrap(), ending) } else { vec![path] };
    entries.flat_map(below).filter(|path| path.to_str().unwrap().ends_with(ending)).collect()
}

fn policies() -> Vec<PathBuf> {
    [files("examples", ".agf.yaml"), vec![Path::new(ROOT).join("proxy.agf.yaml")]].concat()
}

fn pages() -> Vec<(PathBuf, String)> {
    let paths =
        [files("docs", ".md"), files("examples", ".md"), vec![Path::new(ROOT).join("README.md")]].concat();
    paths.into_iter().map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

pub fn all(pattern: &str, text: &str) -> Vec<String> {
    regex::Regex::new(pattern).unwrap().captures_iter(text).map(|found| found[1].to_owned()).collect()
}

pub fn yaml(text: &str) -> Value {
    serde_saphyr::from_str(text).unwrap()
}

#[track_caller]
fn assert_valid(schema: &Value, file: &Value) {
    jsonschema::validate(schema, file)
        .unwrap_or_else(|error| panic!("{error} at {} in {file}", error.instance_path()));
}

#[test]
fn every_example_loads_and_fits_the_editors_schema() {
    let world = World::new();
    let (config, governance) =
        (world.run(&["schema", "config"]).json(), world.run(&["schema", "governance"]).json());
    for path in policies() {
        assert_lacks!(
            world.run(&["check", "--offline", "--config", path.to_str().unwrap()]).succeeded(),
            "Agent Format requires"
        );
        assert_valid(&config, &yaml(&std::fs::read_to_string(path).unwrap()));
    }
    files("examples/payments/policies", ".yaml")
        .iter()
        .for_each(|path| assert_valid(&governance, &yaml(&std::fs::read_to_string(path).unwrap())));
    assert!(!jsonschema::is_valid(&config, &json!({ "x-countersign": { "statedir": "a" } })));
}

#[test]
fn the_root_policy_works_as_it_stands() {
    let world = World::new();
    let mut agent = Agent::started(world.command(&["serve"]).current_dir(ROOT));
    assert_has!(agent.call("transfer", json!({ "to": "A", "amount": 100 })).text(), "Sent 100");
    agent.hold("transfer", json!({ "to": "A", "amount": 101 }));
    assert_has!(agent.call("balance", json!({})).text(), "4900");
}

#[test]
fn the_two_person_example_runs_to_the_end() {
    let world = ["alice", "bob", "carol"].iter().fold(World::new(), |world, name| {
        world.env(&format!("{}_TOKEN", name.to_uppercase()), &format!("{name}-token"))
    });
    let mut agent = Agent::started(&mut world.command(&[
        "serve",
        "--config",
        &format!("{ROOT}/examples/payments/proxy.agf.yaml"),
    ]));
    assert_has!(agent.call("transfer", json!({ "to": "A", "amount": 4500 })).text(), "DENIED");
    let held = agent.call("transfer", json!({ "to": "A", "amount": 2000 }));
    let route =
        format!("{}/api/v1/approvals/{}/respond", capture("(.*)/r/", &held.fact("review_url")), held.id());
    for (name, status) in [("alice", 403), ("bob", 200), ("bob", 409), ("carol", 200)] {
        assert_has!(agent.call("balance", json!({})).text(), "5000");
        Response::to(
            request("POST", &route)
                .bearer_auth(format!("{name}-token"))
                .json(&json!({ "status": "approved" })),
        )
        .is(status);
    }
    assert_has!(agent.collect(&held.id()).text(), "Sent 2000");
    assert_has!(agent.call("balance", json!({})).text(), "3000");
}

#[test]
fn every_config_in_the_manual_loads() {
    let blocks: Vec<_> = pages().iter().flat_map(|(_, text)| all("(?s)```yaml\n(.*?)```", text)).collect();
    assert!(blocks.len() > 10);
    for block in blocks {
        let (world, example) =
            (World::new().with(json!({ "servers": { "bank": { "command": "bank" } } })), yaml(&block));
        let named = example["action_space"]["mcp_servers"].as_array().into_iter().flatten();
        let aliases = named.map(|server| server["alias"].as_str().unwrap());
        let undefined = aliases.filter(|alias| example["x-countersign"]["servers"][alias].is_null());
        let servers: Value = undefined.map(|alias| (alias, json!({ "command": "a" }))).collect();
        let world = world.with(json!({ "servers": servers }));
        let world = match example.get("rules") {
            Some(_) => {
                assert_valid(&world.run(&["schema", "governance"]).json(), &example);
                world.write("policies/example.yaml", &block);
                world.patched(json!({
                    "metadata": { "labels": { "env": "production" } },
                    "x-countersign": { "policy_registry": "policies" },
                }))
            }
            None => world.patched(example),
        };
        assert_lacks!(world.run(&["check", "--offline"]).succeeded(), "unknown");
    }
}

#[test]
fn the_manual_names_every_command_key_and_route_and_only_real_tests() {
    let (world, manual) = (World::new(), pages().into_iter().map(|(_, text)| text).collect::<String>());
    let commands = all(r"(?m)^  ([a-z-]+)  ", &world.run(&["--help"]).succeeded());
    let routes =
        world.run(&["schema", "openapi"]).json()["paths"].as_object().unwrap().keys().cloned().collect();
    let schema = world.run(&["schema", "runtime"]).json();
    let groups = schema["$defs"].as_object().unwrap().values().chain([&schema]);
    let keys = groups
        .filter_map(|group| group["properties"].as_object())
        .flat_map(|keys| keys.keys().cloned())
        .collect();
    for name in [commands, routes, keys].concat() {
        assert!(manual.contains(&name), "the manual lacks {name}");
    }
    let code: String = [files("src", ".rs"), files("tests/product", ".rs")]
        .concat()
        .iter()
        .map(|path| std::fs::read_to_string(path).unwrap())
        .collect();
    for test in all(r"(?m)^(?:- )?`([a-z]+(?:_[a-z]+){4,})`", &manual) {
        assert!(code.contains(&format!("fn {test}(")), "there is no test {test}");
    }
}

/// As GitHub makes them of a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let is_kept = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
    let anchor =
        |heading: &String| heading.to_lowercase().replace(' ', "-").chars().filter(is_kept).collect();
    all(r"(?m)^#+ (.*)$", page).iter().map(anchor).collect()
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading() {
    for (path, text) in pages() {
        for link in all(r#"(?:\]\(|src=")([^):"]+)[)"]"#, &text) {
            let (file, anchor) = link.split_once('#').unwrap_or((&link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_anchor = || anchors(&std::fs::read_to_string(&target).unwrap()).contains(&anchor.into());
            assert!(
                target.exists() && (anchor.is_empty() || has_anchor()),
                "{} links to {link}",
                path.display()
            );
        }
    }
}

#[test]
#[ignore = "needs agentformat-schema.json and samples/ from Agent Format in the folder that AGENT_FORMAT names"]
fn our_files_are_valid_under_agent_format_and_its_samples_load_unchanged() {
    let folder = std::env::var("AGENT_FORMAT").unwrap();
    let schema =
        serde_json::from_slice(&std::fs::read(format!("{folder}/agentformat-schema.json")).unwrap()).unwrap();
    let world = World::new();
    world
        .run(&["init", "--config", "new.yaml", "--", upstream_program().to_str().unwrap(), "upstreams", "up"])
        .succeeded();
    for path in
        [policies(), vec![world.path("new.yaml"), Path::new(ROOT).join("src/cli/demo/policy.yaml")]].concat()
    {
        assert_valid(&schema, &yaml(&std::fs::read_to_string(path).unwrap()));
    }
    let samples = files(&format!("{folder}/samples"), ".yaml");
    assert!(!samples.is_empty());
    for sample in samples {
        let file = yaml(&std::fs::read_to_string(&sample).unwrap());
        let aliases = file["action_space"]["mcp_servers"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|server| server["alias"].as_str().unwrap());
        world.write(
            "runtime.yaml",
            &json!({ "servers": aliases.map(|alias| (alias, world.server(alias, &[]))).collect::<Value>() })
                .to_string(),
        );
        let command = |rest: &[&str]| {
            world.command(
                &[&["--config", sample.to_str().unwrap(), "--runtime", "runtime.yaml"], rest].concat(),
            )
        };
        Output::of(&mut command(&["check", "--offline"])).succeeded();
        assert_has!(Agent::started(&mut command(&["serve"])).result("tools/list", json!({})), "await_action");
    }
}
