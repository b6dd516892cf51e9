//! The shape of the code: imports point down, and surfaces go through the gate.

use std::path::{Path, PathBuf};

use crate::documents::{ROOT, all, files};

/// Lowest first. A file may use those before it. Each folder is one stretch of its list, with its
/// `mod.rs` last, so that folders point down too.
const MODULES: &str = "
    spawn formats system action clients effects policy preview config wire net store
    gate upstream notify web proxy cli";
const GATE: &str = "
    error settings whole_store
    rules/tools rules/admin_gates rules/phones rules/budgets rules/snapshot rules/reload rules/roles rules/grants
        rules/pins rules/recheck rules/mod
    workspace instances
    people/proof people/once people/watchers people/identify people/callbacks people/codes people/links people/devices
        people/taps people/mod
    report/evidence report/presentation report/form report/integrity report/query report/view report/audit
        report/mod
    delivery/troubles delivery/pace delivery/listeners delivery/outbox delivery/channels delivery/mod
    manage/trust manage/phones manage/mod
    lifecycle/cleared lifecycle/collected lifecycle/transitions lifecycle/retry lifecycle/runs lifecycle/passed
        lifecycle/tool_changes
        lifecycle/limits lifecycle/file_looks lifecycle/previews lifecycle/claim lifecycle/submit lifecycle/edit
        lifecycle/decide lifecycle/agent_requests lifecycle/asks lifecycle/expire
        lifecycle/startup lifecycle/sessions lifecycle/hooks lifecycle/maintenance lifecycle/mod
    mod";
const PROXY: &str = "
    session/shared session/eras session/outbound session/open_requests session/roots session/client session/request
        session/rounds session/handler session/connection session/transport
        session/http/bodies session/http/streams session/http/sessions session/http/streamable
        session/http/legacy_sse session/http/mod session/mod
    relay/apps relay/upstream_set relay/subscribers relay/clients relay/tasks relay/resources relay/notifications
        relay/calls relay/mod
    approval/notes approval/replies approval/waiters approval/preview_calls approval/executor approval/chat_form
        approval/chat approval/wait approval/tools approval/tasks approval/storing approval/hold approval/mod
    routing mod";

/// A file without its comments and its own tests.
fn code(path: &Path) -> String {
    let text = std::fs::read_to_string(path).unwrap();
    let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn sources(module: &str) -> Vec<PathBuf> {
    files(&format!("src/{module}"), ".rs")
        .into_iter()
        .filter(|path| !path.to_str().unwrap().contains("/src/gate/tests/"))
        .collect()
}

/// The files of `module` that one of them names, in a `use` or in any other path.
fn used_by(file: &str, module: &str, known: &[&str]) -> Vec<String> {
    let own: Vec<_> = file.trim_end_matches("mod").split('/').filter(|part| !part.is_empty()).collect();
    let text = code(&Path::new(ROOT).join(format!("src/{module}/{file}.rs")));
    let mut used = Vec::new();
    for path in all(&format!(r"\b((?:crate::{module}|super|self)(?:::\w+)*::(?:\{{[^}}]*\}}|\w+))"), &text) {
        let (start, last) = path.rsplit_once("::").unwrap();
        for item in last.split(['{', '}', ',']).filter_map(|item| item.split_whitespace().next()) {
            let mut parts = own.clone();
            for step in start.split("::").chain([item]) {
                match step {
                    "crate" => parts.clear(),
                    "super" => drop(parts.pop()),
                    "self" => {}
                    _ if step == module && parts.is_empty() => {}
                    _ => parts.push(step),
                }
            }
            let longest_first = (0..=parts.len()).rev().flat_map(|length| {
                [parts[..length].join("/"), [&parts[..length], &["mod"]].concat().join("/")]
            });
            used.extend(longest_first.into_iter().find(|candidate| known.contains(&candidate.as_str())));
        }
    }
    used
}

#[test]
fn imports_point_down_between_modules() {
    let order: Vec<_> = MODULES.split_whitespace().collect();
    for (rank, module) in order.iter().enumerate() {
        for path in files(&format!("src/{module}"), ".rs") {
            for used in all(r"crate::(\w*)", &std::fs::read_to_string(&path).unwrap()) {
                assert!(order[..=rank].contains(&used.as_str()), "{} uses {used}", path.display());
            }
        }
    }
}

#[test]
fn imports_point_down_between_the_files_of_gate_and_proxy() {
    for (module, order) in [("gate", GATE), ("proxy", PROXY)] {
        let order: Vec<_> = order.split_whitespace().collect();
        assert_eq!(sources(module).len(), order.len(), "each file of {module} needs its place in the list");
        let mut imports = 0;
        for (rank, file) in order.iter().enumerate() {
            for used in used_by(file, module, &order) {
                assert!(order[..=rank].contains(&used.as_str()), "{module}/{file} uses {used}");
                imports += 1;
            }
        }
        assert!(imports > order.len());
    }
}

/// Methods that one file adds to another's type would hide a circle from the test above.
#[test]
fn each_type_of_gate_and_proxy_has_its_methods_in_its_own_file() {
    for path in [sources("gate"), sources("proxy")].concat() {
        let text = code(&path);
        let defined = all(r"\b(?:struct|enum) (\w+)", &text);
        for name in all(r"(?m)^impl(?:<[^>]*>)? (\w+)(?:<[^>]*>)? \{", &text) {
            assert!(defined.contains(&name), "{} adds methods to {name}", path.display());
        }
    }
}

#[test]
fn surfaces_reach_neither_the_store_nor_the_rules_files() {
    for module in ["proxy", "web", "notify", "upstream", "cli"] {
        for path in sources(module) {
            let text = code(&path);
            assert_lacks!(text, "crate::store", ".code_for(");
            // `check`, `explain` and `init` are about the files themselves.
            if module != "cli" {
                assert_lacks!(
                    text,
                    "crate::policy::Policy",
                    ".policy",
                    ".reviewers",
                    ".runtime.approvals",
                    ".runtime.agents",
                    "Config::load"
                );
            }
            let takes_claims = text.contains("by_sign_on(");
            assert_eq!(
                takes_claims,
                path.ends_with("web/oidc/mod.rs"),
                "only verified claims may reach the gate"
            );
        }
    }
}
