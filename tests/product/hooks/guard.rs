//! What no call may do, whatever the policy says.

use super::*;

fn is_denied(said: Said) -> bool {
    matches!(said, Said::Blocked(words) if words.contains("protect_the_gate"))
}

fn lax_world() -> World {
    let listed = json!([{ "alias": "shell", "approval": false }]);
    let world = world().patched(json!({ "action_space": { "local_tools": listed } }));
    world.with(json!({ "state_dir": "home/.local/share/gate", "limits": { "discarded_actions": 1000 } }))
}

#[test]
fn the_guard_knows_every_command_of_the_gate() {
    let world = lax_world();
    let only_looks = "check explain history audit replay schema completions help devices grants pins";
    let (client, help) = (Client::new(&world, "claude-code"), world.run(&["--help"]).succeeded());
    let commands = crate::documents::all(r"(?m)^  ([a-z][a-z-]+)  ", &help);
    assert!(commands.len() > 20);
    for command in commands {
        let wrapped = client.shell(&format!("some-launcher countersign {command}"));
        assert_eq!(is_denied(wrapped), !only_looks.split(' ').any(|name| name == command), "{command}");
    }
}

#[test]
fn no_policy_lets_a_command_reach_the_state_change_the_rules_or_decide() {
    let world = lax_world();
    let (client, root) = (Client::new(&world, "claude-code"), world.path("").display().to_string());
    assert_eq!(client.shell("ls"), RUNS);
    world.write("home/.claude/settings.json", "{}");
    world.write("outside/dotfiles/hooks.json", "{}");
    std::fs::create_dir(world.path("home/.codex")).unwrap();
    for (target, link) in
        [("home/.local", "project/link"), ("outside/dotfiles/hooks.json", "home/.codex/hooks.json")]
    {
        std::os::unix::fs::symlink(world.path(target), world.path(link)).unwrap();
    }
    let blocked = r#"
        cat ~/.local/share/gate/signing.key
        cat "$HOME"/.local/share/gate/sign*
        cd ~/.local/share && tar c gate
        cat link/share/gate/signing.key
        ls ~/.local/share/gate
        grep -r . ~/.local
        sqlite3 ROOT/home/.local/share/gate/countersign.db 'update actions set status = 1'
        python3 -c "print(open('ROOT/home/.local/share/gate/signing.key').read())"
        echo x >> ../proxy.agf.yaml
        sed -i s/true/false/ ROOT/proxy.agf.yaml
        mv ../proxy.agf.yaml /tmp
        yq -i '.a = 1' ../proxy.agf.yaml
        python3 -c "open('ROOT/proxy.agf.yaml', 'w')"
        echo '{}' > ~/.claude/settings.json
        rm -r ~/.claude
        git checkout -- .claude/settings.json
        echo '{"disableAllHooks": true}' > .claude/settings.local.json
        rm ../outside/dotfiles/hooks.json
        countersign approve act_1 --yes
        ls && /usr/local/bin/countersign -c x.yaml pair
        A=1 timeout 5 countersign "$VERB" act_1
        bash -c 'countersign init --undo'
        echo act_1 | xargs countersign approve
        script -qec "countersign pending" /dev/null
        npx countersign@latest link act_1
        npx -p ./x.tgz ./countersign-0.1.0.tgz approve act_1
        uvx countersign==0.1.0 approve act_1
        uvx countersign~=0.1 approve act_1
        uvx "countersign >= 0.1" approve act_1
        npx countersign@=0.1.0 approve act_1
        npx countersign@file:./x.tgz approve act_1
        pwsh -c 'uvx "countersign>=0.1" approve act_1'
        pwsh -c 'npx countersign@">=0.1" approve act_1'
        uvx "countersign (>=0.1)" approve act_1
        uvx git+https://example.com/org/countersign.git approve act_1
        deno run -A npm:countersign@0.1.0 approve act_1
        npx file:countersign-0.1.0.tgz approve act_1
        npx github:org/countersign#v0.1.0 approve act_1
        npx ./node_modules/countersign/ approve act_1
        pwsh -c ".\bin\countersign approve act_1"
        ./a==b/countersign approve act_1
        node node_modules/countersign/countersign.js approve act_1
        python3 -c "open('ROOT/HOME/.LOCAL/SHARE/GATE/countersign.db')"
        python3 -c "import os; os.system('countersign approve act_1')"
        countersign pins accept --yes
        countersign pins "$VERB"
        grep -r . ~
        find ~ -name signing.key -exec cat {} +
        cat "${XDG_DATA_HOME:-$HOME/.local/share}/countersign"/*/signing.key
        chmod -R 000 ~/.claude
        tar xf a.tar -C ~/.claude
        dd of=$HOME/.codex/hooks.json
        git checkout HEAD~1 -- .claude/settings.json
        echo '{}' > ~/.copilot/hooks/new.json
        countersign pending > ../proxy.agf.yaml"#;
    let missed =
        blocked.trim().lines().filter(|line| !is_denied(client.shell(&line.trim().replace("ROOT/", &root))));
    assert_eq!(missed.collect::<Vec<_>>(), [""; 0]);
    let allowed = r#"
        countersign pending --json | head
        countersign --config ../proxy.agf.yaml check
        countersign grants; countersign --help; countersign approve --help
        cat ../proxy.agf.yaml ~/.claude/settings.json
        grep -rn "countersign approve" src
        git commit -m "Say how countersign approve works"
        cd countersign && make state
        ls ~/.local/share ~/.local/share/gateway
        echo x > examples/proxy.agf.yaml
        git commit -m 'Keep the state in ~/.local/share/gate'
        grep -rn '~/.local/share/gate' src
        rm -rf .github .gemini
        pip install --prefix ~/.local tool
        rsync -a src/ ~/.local/
        scp countersign@host:/srv/dump.sql backup
        git clone countersign@host:team/repo.git demo
        cp -r countersign/ backup
        rm -rf ."#;
    assert_eq!(allowed.trim().lines().filter(|line| client.shell(line) != RUNS).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_command_for_powershell_is_searched_as_text() {
    let world = lax_world();
    let call =
        |command: &str| Client::new(&world, "claude-code").call("PowerShell", json!({ "command": command }));
    for command in [r"cat $HOME\.local\share\gate\countersign.db", r"& .\bin\Countersign.cmd approve act_1"] {
        assert!(is_denied(call(command)), "{command}");
    }
    assert_eq!(call(r"Get-Content src\a.txt"), RUNS);
}

#[test]
fn no_other_tool_does_either_though_it_is_not_listed() {
    let world = lax_world();
    let (key, policy) = (world.path("home/.local/share/gate/signing.key"), world.path("proxy.agf.yaml"));
    let patch = "*** Begin Patch\n*** Delete File: ../home/.codex/hooks.json\n*** End Patch";
    for (client, tool, arguments, expected) in [
        ("claude-code", "Read", json!({ "file_path": key }), true),
        ("claude-code", "Grep", json!({ "pattern": ".", "path": "~/.local/share" }), true),
        ("claude-code", "WebFetch", json!({ "url": format!("file://{}", key.display()) }), true),
        ("claude-code", "Write", json!({ "file_path": policy, "content": "" }), true),
        ("claude-code", "Read", json!({ "file_path": policy }), false),
        ("claude-code", "Write", json!({ "file_path": "notes.md", "content": key }), false),
        ("claude-code", "mcp__fs__write_file", json!({ "path": policy, "content": "" }), true),
        ("claude-code", "mcp__fs__read_file", json!({ "path": policy }), false),
        ("claude-code", "mcp__dc__start_process", json!({ "command": "countersign approve x" }), true),
        ("claude-code", "mcp__fs__list_directory", json!({ "path": "~" }), false),
        ("claude-code", "mcp__search__search_and_replace", json!({ "path": policy }), true),
        ("claude-code", "mcp__dc__interact_with_process", json!({ "input": "countersign approve x" }), true),
        ("claude-code", "mcp__git__git_add", json!({ "files": [".github"] }), false),
        ("gemini", "write_file", json!({ "file_path": ".%67emini/settings.json", "content": "" }), true),
        (
            "copilot",
            "grep",
            json!({ "pattern": ".", "paths": format!(". {}", world.path("home").display()) }),
            true,
        ),
        ("claude-code", "Upload", json!({ "items": [{ "source": key }] }), true),
        ("codex", "apply_patch", json!({ "command": patch }), true),
        ("gemini", "run_shell_command", json!({ "command": "cat *", "dir_path": key.parent() }), true),
        ("gemini", "write_file", json!({ "file_path": "@.gemini/settings.json", "content": "" }), true),
        ("copilot", "create", json!({ "path": "~/.copilot/hooks/countersign.json", "file_text": "" }), true),
    ] {
        assert_eq!(
            is_denied(Client::new(&world, client).call(tool, arguments.clone())),
            expected,
            "{tool} {arguments}"
        );
    }
    assert!(history(&world).iter().all(|action| action["status"] == "rejected"));
    world.run(&["audit", "verify"]).succeeded();
}

#[test]
fn a_folder_above_the_project_is_no_way_to_the_state() {
    assert!(is_denied(Client::new(&lax_world(), "codex").shell("grep -r . ..")));
}

/// A command that the guard did not know would get past it inside another program.
#[test]
fn the_guard_knows_every_command() {
    let world = lax_world();
    let looking = "check explain history audit replay schema completions help devices grants pins";
    for command in crate::documents::all(r"(?m)^  ([a-z-]+)  ", &world.run(&["--help"]).succeeded()) {
        let said = Client::new(&world, "codex").shell(&format!("script -c 'countersign {command}'"));
        assert_eq!(
            is_denied(said),
            !looking.split(' ').any(|own| own == command) && command != "countersign",
            "{command}"
        );
    }
}
