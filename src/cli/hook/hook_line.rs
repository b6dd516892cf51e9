//! The command line that stands in a client's settings for the hook.

use std::path::{Path, PathBuf};

use clap::Parser;
use serde_json::Value;

use crate::cli::args::{Cli, Command, Hook};
use crate::config::{expand_home, places};
use crate::system::command_line::Shell;

const POWERSHELL_START: &str = "try { & ";

/// What is said when the program is gone or was killed.
pub enum LastWords {
    OnStandardError(String),
    AsAnswer(Value),
}

/// With full paths, and so that the call is blocked even if the program is gone or is killed.
pub fn write(
    shell: Shell,
    program: &Path,
    policy: &Path,
    arguments: &str,
    last_words: &LastWords,
) -> Result<String, String> {
    let (program, policy) =
        (shell.quote(&program.to_string_lossy())?, shell.quote(&policy.to_string_lossy())?);
    let hook = format!("{program} --config {policy} hook {arguments}");
    let last_words = match (last_words, shell) {
        (LastWords::AsAnswer(answer), _) => format!("echo {}", shell.quote(&answer.to_string())?),
        (LastWords::OnStandardError(words), Shell::Posix) => {
            format!("[ $? = 2 ] || echo {} >&2", shell.quote(words)?)
        }
        (LastWords::OnStandardError(words), Shell::PowerShell) => {
            format!("if ($LASTEXITCODE -ne 2) {{ [Console]::Error.WriteLine({}) }}", shell.quote(words)?)
        }
    };
    Ok(match shell {
        Shell::Posix => format!("{hook} || {{ {last_words}; exit 2; }}"),
        // A program that does not start leaves `$LASTEXITCODE` unset. The comment at the end is for cmd, which
        // Codex falls back on: there the call is blocked.
        Shell::PowerShell => {
            format!(
                "{POWERSHELL_START}{hook} }} catch {{}}; if ($LASTEXITCODE -ne 0) {{ {last_words}; exit 2 }} # & exit 2"
            )
        }
    })
}

/// The program, the policy and the options of a command line that runs `countersign hook`.
pub fn read(shell: Shell, line: &str) -> Option<(String, Option<PathBuf>, Hook)> {
    let words = shell.split(line.split(" } catch {}; ").next()?)?;
    let is_ours =
        |word: &str| word.rsplit(['/', '\\']).next().is_some_and(|name| name.contains("countersign"));
    let start = words
        .iter()
        .position(|word| is_ours(word) && !word.contains('='))
        .filter(|at| !words[..*at].contains(&"--config".into()))
        .unwrap_or(if line.starts_with(POWERSHELL_START) { 3 } else { 0 });
    let own = words
        .get(start..)?
        .iter()
        .take_while(|word| !word.starts_with(['|', '&', ';', '>']) && !word.starts_with("2>"));
    let cli = Cli::try_parse_from(own).ok()?;
    let Command::Hook(options) = cli.command else { return None };
    let policy = cli.config.map(|policy| expand_home(&policy.to_string_lossy()).into());
    Some((expand_home(&words[start]), policy, options))
}

/// The line with another program, and all else as its owner wrote it. `None` if the program's word is not found, or
/// follows another program, such as `node`, which might not start the new one.
pub fn with_program(shell: Shell, line: &str, program: &Path) -> Option<String> {
    let (old, program) = (read(shell, line)?.0, program.to_str()?);
    let new = shell.quote(program).ok()?;
    let spellings =
        [format!("\"{old}\""), format!("'{old}'"), shell.quote(&old).ok()?, places::short(old.as_ref())];
    let (before, after) = spellings.iter().find_map(|word| line.split_once(word))?;
    let is_first = before == POWERSHELL_START || shell.split(before)?.iter().all(|word| word.contains('='));
    let changed = format!("{before}{new}{after}");
    (is_first && read(shell, &changed)?.0 == program).then_some(changed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(shell: Shell, program: &Path, last_words: &LastWords) -> String {
        write(shell, program, r"C:\it's $a\p.yaml".as_ref(), "codex", last_words).unwrap()
    }

    #[test]
    fn a_line_is_read_back_in_each_shell() {
        for shell in [Shell::Posix, Shell::PowerShell] {
            for program in [r"C:\O'Brien’s apps\countersign.exe", "/opt/gate"] {
                let written = line(shell, program.as_ref(), &LastWords::OnStandardError("it's gone".into()));
                let (read_program, policy, _) = read(shell, &written).unwrap();
                assert_eq!((&*read_program, policy), (program, Some(r"C:\it's $a\p.yaml".into())));
            }
        }
    }

    #[test]
    fn a_line_with_another_program_is_the_line_for_that_program() {
        let (gone, new) = (LastWords::OnStandardError("gone".into()), Path::new("/new place/countersign"));
        for shell in [Shell::Posix, Shell::PowerShell] {
            let old = line(shell, "/old/countersign".as_ref(), &gone);
            assert_eq!(with_program(shell, &old, new), Some(line(shell, new, &gone)));
        }
    }

    #[cfg(unix)]
    #[test]
    #[ignore = "needs PowerShell"]
    fn powershell_passes_on_the_answer_and_blocks_when_the_program_is_gone_or_killed() {
        use std::os::unix::fs::PermissionsExt;

        let folder = tempfile::tempdir().unwrap();
        let (program, input) = (folder.path().join("it's ‘a’ $gate"), folder.path().join("input"));
        std::fs::write(&input, "événement").unwrap();
        let run = |script: Option<&str>, last_words: LastWords| {
            let _ = std::fs::remove_file(&program);
            if let Some(script) = script {
                std::fs::write(&program, format!("#!/bin/sh\n{script}")).unwrap();
                std::fs::set_permissions(&program, PermissionsExt::from_mode(0o700)).unwrap();
            }
            let output = std::process::Command::new("unshare")
                .args(["--net", "--map-root-user"])
                .arg(which::which("pwsh").unwrap())
                .args([
                    "-NoProfile",
                    "-NonInteractive",
                    "-Command",
                    &line(Shell::PowerShell, &program, &last_words),
                ])
                .env_clear()
                .envs([("HOME", folder.path()), ("PATH", "/usr/bin:/bin".as_ref())])
                .stdin(std::fs::File::open(&input).unwrap())
                .output()
                .unwrap();
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
            (output.status.code().unwrap(), text(&output.stdout), text(&output.stderr))
        };
        let gone = || LastWords::OnStandardError("it's gone".into());
        assert_eq!(
            run(Some(r#"cat; printf '|%s' "$@""#), gone()),
            (0, r"événement|--config|C:\it's $a\p.yaml|hook|codex".into(), String::new())
        );
        assert_eq!(run(Some("echo why >&2; exit 2"), gone()), (2, String::new(), "why".into()));
        assert_eq!(run(Some("kill -9 $$"), gone()), (2, String::new(), "it's gone".into()));
        assert_eq!(run(None, gone()), (2, String::new(), "it's gone".into()));
        let answer = LastWords::AsAnswer(serde_json::json!({ "deny": true }));
        assert_eq!(run(None, answer), (2, r#"{"deny":true}"#.into(), String::new()));
    }
}
