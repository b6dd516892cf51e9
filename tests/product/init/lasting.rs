//! The program that `init` names. `tests/platforms` does the same with npm, pip and uv themselves.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::*;

const COPY: &str = "home/.local/share/countersign/bin/countersign";
const VERSION: &str = env!("CARGO_PKG_VERSION");

fn with_a_server() -> World {
    let world = fresh();
    world.write_json(".mcp.json", json!({ "mcpServers": { "up": world.server("up", &[]) } }));
    world
}

impl World {
    fn install_in(&self, folder: &str) -> PathBuf {
        let program = self.path(folder).join("countersign");
        std::fs::create_dir_all(self.path(folder)).unwrap();
        // A file that this process had open for writing could be busy in another test's child.
        assert!(
            Command::new("cp")
                .arg(env!("CARGO_BIN_EXE_countersign"))
                .arg(&program)
                .status()
                .unwrap()
                .success()
        );
        program
    }

    fn run_as(&self, program: &Path, arguments: &[&str]) -> String {
        Output::of(self.program(program).args(arguments)).succeeded()
    }

    fn named_program(&self) -> PathBuf {
        self.read_json(".mcp.json")["mcpServers"]["up"]["command"].as_str().unwrap().into()
    }

    fn write_program(&self, name: &str, text: &str) {
        self.write(name, text);
        std::fs::set_permissions(self.path(name), std::fs::Permissions::from_mode(0o700)).unwrap();
    }

    fn pretend_copy_is(&self, version: &str) {
        self.write_program(COPY, version);
        self.write(&COPY.replace("bin/countersign", "bin/version"), version);
    }
}

#[test]
fn a_program_in_a_package_managers_folder_is_copied_for_entries_and_hooks() {
    for folder in ["cache/node_modules/p", "venv/bin", &format!("countersign-{VERSION}-linux-x64")] {
        let world = with_a_server();
        world.write("venv/pyvenv.cfg", "");
        let program = world.install_in(folder);
        world.run_as(&program, &["init", "--hooks", "gemini"]);
        assert!(!world.path(COPY).exists());

        assert_has!(
            world.run_as(&program, &["init", "--hooks", "gemini", "--write"]),
            "a copy of this program"
        );
        std::fs::remove_file(program).unwrap();
        assert_eq!(world.named_program(), world.path(COPY));
        assert_has!(world.read("home/.gemini/settings.json"), &world.folder(COPY));
        assert_has!(world.run_as(&world.path(COPY), &["--version"]), VERSION);
    }
}

#[test]
fn a_link_that_an_upgrade_renews_is_named_in_place_of_a_copy() {
    let world = with_a_server();
    symlink(world.install_in(&format!("Cellar/{VERSION}/bin")), world.path("countersign")).unwrap();
    world.run_as(&world.path("countersign"), &["init", "--write"]);
    assert_eq!(world.named_program(), world.path("countersign"));
    assert!(!world.path(COPY).exists());
}

#[test]
fn an_older_copy_is_upgraded_by_any_command_and_a_newer_one_by_none() {
    let world = with_a_server();
    let program = world.install_in("node_modules/p");
    world.run_as(&program, &["init", "--write"]);

    world.pretend_copy_is("0.0.9");
    world.run_as(&program, &["init"]);
    assert_eq!(world.read(COPY), "0.0.9");
    assert_has!(world.run_as(&program, &["pending"]), "is upgraded", "restart the clients");
    assert_has!(world.run_as(&world.path(COPY), &["--version"]), VERSION);
    assert_lacks!(world.run_as(&program, &["pending"]), "is upgraded");

    world.pretend_copy_is("99.0.0");
    assert_has!(world.run_as(&program, &["init", "--write"]), "newer than this program");
    world.init();
    assert_eq!((world.read(COPY), world.named_program()), ("99.0.0".into(), world.path(COPY)));
}

#[test]
fn entries_follow_the_program_to_another_installation_and_are_still_undone() {
    let world = with_a_server();
    let before = world.read(".mcp.json");
    let old = world.install_in("old");
    world.run_as(&old, &["init", "--write"]);
    assert_eq!(world.named_program(), old);

    assert_lacks!(world.init(), "another installation");
    assert_eq!(world.named_program(), PathBuf::from(env!("CARGO_BIN_EXE_countersign")));
    assert_has!(world.init(), "no config was changed");
    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(world.read(".mcp.json"), before);
}

#[test]
fn a_hook_follows_the_program_though_there_is_no_server() {
    let world = fresh();
    world.run_as(&world.install_in("old"), &["init", "--hooks", "gemini", "--write"]);
    world.init();
    let settings = world.read("home/.gemini/settings.json");
    assert_has!(settings, env!("CARGO_BIN_EXE_countersign"));
    assert_lacks!(settings, "old/countersign");
    assert_has!(world.init(), "no config was changed");
    world.run(&["init", "--undo"]).succeeded();
    assert!(!world.path("home/.gemini/settings.json").exists());
}

#[test]
fn a_copy_that_claims_to_be_newer_draws_no_client_away_from_a_lasting_program() {
    let world = with_a_server();
    world.run(&["init", "--hooks", "gemini", "--write"]).succeeded();
    world.pretend_copy_is("99.0.0");
    assert_has!(world.init(), "no config was changed");
    assert_eq!(world.named_program(), PathBuf::from(env!("CARGO_BIN_EXE_countersign")));
    assert_lacks!(world.read("home/.gemini/settings.json"), "bin/countersign");
}

#[test]
fn an_upgrade_changes_only_the_program_of_a_hook_that_its_owner_wrote() {
    const SETTINGS: &str = "home/.claude/settings.json";
    let world = with_a_server();
    world.init();
    let policy = world.read_json(".mcp.json")["mcpServers"]["up"]["args"][1].as_str().unwrap().to_owned();
    let settings = |program: &str| {
        let own = format!("TEAM=a {program} --config {policy} hook claude-code || exit 2");
        let handlers = ["lint", &own].map(|line| json!({ "type": "command", "command": line }));
        json!({ "hooks": { "PreToolUse": [{ "hooks": handlers }] } })
    };
    for old in ["/old/countersign", "\"/o ld/countersign\"", "'/old/countersign'", "~/old/countersign"] {
        world.write_json(SETTINGS, settings(old));
        assert_has!(world.run(&["init"]).succeeded(), "the hook's program", "not changed yet");
        assert_eq!(world.read_json(SETTINGS), settings(old));
        world.init();
        assert_eq!(world.read_json(SETTINGS), settings(env!("CARGO_BIN_EXE_countersign")), "{old}");
    }
    world.write_json(SETTINGS, settings(r"/o\ ld/countersign"));
    assert_has!(world.init(), "starts another installation", "in place of /o ld/countersign");
    // Node would fail on the new program with a code that lets the call run.
    let through_node = settings("node /old/node_modules/countersign/countersign.js");
    world.write_json(SETTINGS, through_node.clone());
    assert_has!(world.init(), "starts another installation", "directly");
    assert_eq!(world.read_json(SETTINGS), through_node);
}

#[test]
fn an_upgrade_keeps_the_users_own_script_and_replaces_npms() {
    let world = with_a_server();
    world.run_as(&world.install_in("bin"), &["init", "--hooks", "gemini", "--write"]);
    let files = || [".mcp.json", "home/.gemini/settings.json"].map(|file| world.read(file));
    let before = files();
    world.write_program("bin/countersign", "#!/bin/sh\nTOKEN=a exec /opt/countersign \"$@\"\n");
    assert_has!(world.init(), ".mcp.json starts your script", "hook starts your script");
    assert_eq!(files(), before);
    assert_has!(world.run(&["check"]).succeeded(), "bin/countersign exits with 0 though the gate has failed");
    world.run(&["init", "--hooks", "gemini", "--write"]).succeeded();
    assert_lacks!(files()[1], "bin/countersign");

    world.remove("bin/countersign");
    world.write_program("node_modules/countersign/countersign.js", "#!/usr/bin/env node\n");
    symlink(world.path("node_modules/countersign/countersign.js"), world.path("bin/countersign")).unwrap();
    world.init();
    assert_lacks!(files().concat(), "bin/countersign");
}

#[test]
fn an_entry_behind_a_script_of_any_name_is_not_wrapped_again_and_is_undone() {
    let world = with_a_server();
    let original = world.read_json(".mcp.json");
    world.init();
    world.write_program("gate.sh", "#!/bin/sh\nexec /opt/countersign \"$@\"\n");
    let mut config = world.read_json(".mcp.json");
    config["mcpServers"]["up"]["command"] = json!(world.path("gate.sh"));
    world.write_json(".mcp.json", config.clone());
    assert_has!(world.init(), "starts your script");
    assert_eq!(world.read_json(".mcp.json"), config);
    world.run(&["init", "--undo"]).succeeded();
    assert_eq!(world.read_json(".mcp.json"), original);
}

#[test]
fn a_script_that_cannot_be_run_is_replaced() {
    let world = with_a_server();
    world.run_as(&world.install_in("bin"), &["init", "--write"]);
    world.write("bin/countersign", "#!/bin/sh\n");
    world.init();
    assert_eq!(world.named_program(), PathBuf::from(env!("CARGO_BIN_EXE_countersign")));
}

#[test]
fn an_entry_whose_policy_is_not_known_is_left_to_its_owner_with_a_warning() {
    let world = with_a_server();
    world.run_as(&world.install_in("old"), &["init", "--write"]);
    for options in [&[][..], &["--config", "${HOME}/proxy.agf.yaml"]] {
        let arguments = [options, &["serve", "--wrap", "up"]].concat();
        let entry = json!({ "command": world.path("old/countersign"), "args": arguments });
        world.write_json(".mcp.json", json!({ "mcpServers": { "up": entry } }));
        assert_has!(world.init(), ".mcp.json starts another installation; put ", "old/countersign");
    }
}

#[test]
fn a_hint_names_a_program_that_has_no_copy_yet_by_its_path() {
    let world = with_a_server();
    world.run_as(&world.install_in("old"), &["init", "--hooks", "gemini", "--write"]);
    world.remove("old/countersign");
    let program = world.install_in("node_modules/p");
    let said = Output::of(world.program(&program).arg("check").env("PATH", "/usr/bin:/bin")).failed();
    assert_has!(said, "p/countersign init --hooks --write", "p/countersign --config ");
}

#[test]
fn a_hook_keeps_a_newer_copy_when_it_is_installed_again() {
    let world = fresh();
    world.run_as(&world.install_in("node_modules/p"), &["init", "--hooks", "gemini", "--write"]);
    world.pretend_copy_is("99.0.0");
    world.run(&["init", "--hooks", "gemini", "--write"]).succeeded();
    assert_has!(world.read("home/.gemini/settings.json"), &world.folder(COPY));
}

#[test]
fn codex_is_said_to_need_its_trust_again_before_its_hook_is_changed() {
    let world = fresh();
    world.run_as(&world.install_in("old"), &["init", "--hooks", "codex", "--write"]);
    assert_has!(
        world.run(&["init"]).succeeded(),
        "not gated until you trust the hook again",
        "not changed yet"
    );
}

#[test]
fn an_entry_whose_program_is_gone_is_named_here_and_from_another_project() {
    let world = with_a_server();
    world.run_as(&world.install_in("old"), &["init", "--hooks", "gemini", "--write"]);
    world.remove("old/countersign");
    assert_has!(world.run(&["check"]).failed(), "`up` cannot start", "old/countersign is missing");

    world.write("other/.mcp.json", &world.read(".mcp.json.countersign-backup"));
    let in_other = || {
        let arguments = ["--config", "proxy.agf.yaml", "init", "--write"];
        Output::of(world.command(&arguments).current_dir(world.path("other"))).succeeded()
    };
    let advice = capture(r"\.mcp.json starts another installation; in .*, run: (.*)", &in_other());
    let words = Vec::from_iter(advice.split(' '));
    let said = world.run_as(words[0].as_ref(), &words[1..]);
    assert_has!(said, "Restart ", "the hook's program");
    assert_lacks!(said, "has installed a hook");
    assert_lacks!(in_other(), "another installation");
    world.run(&["check"]).succeeded();
}

#[test]
fn a_hint_names_the_copy_unless_a_lasting_command_is_on_the_path() {
    let world = with_a_server();
    let program = world.install_in("node_modules/.bin");
    let with_path = |folder: &str| {
        let path = format!("{}:/usr/bin:/bin", world.path(folder).display());
        Output::of(world.program(&program).args(["init", "--write"]).env("PATH", path)).succeeded()
    };
    let said = with_path("node_modules/.bin");
    assert_has!(said, "not on your PATH", &format!("{COPY} init --undo"), &format!("{COPY} init --hooks"));
    let said = world.run_as(&program, &["init", "--hooks", "gemini", "--write"]);
    assert_has!(said, &format!("{COPY} init --undo --hooks"));
    assert!(said.find("Hooks:").unwrap() < said.find("Next:").unwrap(), "{said}");
    world.run(&["init", "--undo"]).succeeded();
    world.install_in("bin");
    let said = with_path("bin");
    assert_has!(said, "`countersign init --undo`");
    assert_lacks!(said, "not on your PATH");
}
