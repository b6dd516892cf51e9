//! Finds `countersign` in a command line, and tells the commands that only look from the others.

use crate::effects::Step;

/// The commands of `countersign` that only look, and those that look unless a subcommand follows.
const LOOKING: &str = "check explain pending show history audit replay schema completions help";
const LISTING: &str = "devices grants pins";
const OTHER_COMMANDS: &str = "serve demo init login watch approve reject edit cancel pair phone link migrate backup \
                              rotate-key sample-server hook serve-reviewers";
/// On a terminal, which a program such as `script` would give them, these show one-time codes.
const SHOWING_CODES: &str = "pending show";

/// The program itself, the launchers that npm makes for it, and its repository.
const ENDINGS: &str = ".exe .cmd .ps1 .js .git";
/// What may stand before the colon in `countersign@file:a.tgz`. Any other word there is a host, as for `scp`.
const PACKAGE_SOURCES: &str = "file link npm github gitlab git git+file git+ssh git+https http https";

/// Also as a package, with the source before its name and the version after it, as `npx` and `uvx` take it.
fn is_the_gate(word: &str) -> bool {
    let word = word.to_ascii_lowercase();
    let after_name = word.strip_prefix("countersign@");
    let is_package = after_name.is_some_and(|rest| {
        rest.split_once(':').is_none_or(|(source, _)| is_one_of(source, &[PACKAGE_SOURCES]))
    });
    let file = word.rsplit(['/', '\\']).find(|name| !name.is_empty()).unwrap_or_default();
    is_package
        || file
            .split([':', '@', '#', '(', '=', '<', '>', '~', '!'])
            .any(|piece| is_the_gates_name(piece.trim()))
}

fn is_the_gates_name(name: &str) -> bool {
    name.strip_prefix("countersign").is_some_and(|rest| {
        let is_package = rest.starts_with('-') && (rest.ends_with(".tgz") || rest.ends_with(".whl"));
        rest.is_empty() || is_one_of(rest, &[ENDINGS]) || is_package
    })
}

/// The known words after `countersign`, if that is the step's program.
pub fn own_command(step: &Step) -> Option<&[String]> {
    let innermost = step
        .spellings
        .iter()
        .rev()
        .take(2)
        .find(|words| words.first().is_some_and(|word| !word.contains('=')));
    let (program, rest) = innermost?.split_first()?;
    is_the_gate(program).then_some(rest)
}

/// A command line's words, without its options.
fn subcommands<'w>(words: impl IntoIterator<Item = &'w str>) -> impl Iterator<Item = &'w str> {
    let mut is_value = false;
    words.into_iter().filter(move |word| {
        let takes_value = ["--config", "-c", "--runtime"].contains(word);
        !std::mem::replace(&mut is_value, takes_value) && !word.starts_with('-')
    })
}

fn is_one_of(word: &str, lists: &[&str]) -> bool {
    lists.iter().flat_map(|list| list.split_whitespace()).any(|known| known == word)
}

/// `has_more` says that further words may follow, which are not known.
pub fn only_looks(words: &[String], has_more: bool) -> bool {
    let mut commands = subcommands(words.iter().map(String::as_str));
    match commands.next() {
        _ if words.last().is_some_and(|last| is_one_of(last, &["--help -h --version -V"]))
            && words.len() <= 2 =>
        {
            true
        }
        Some(command) => {
            is_one_of(command, &[LOOKING])
                || (is_one_of(command, &[LISTING]) && commands.next().is_none() && !has_more)
        }
        None => false,
    }
}

/// Whether `countersign` stands among the words, before a command that does more than look.
pub fn calls_the_gate(words: &[&str]) -> bool {
    words.iter().enumerate().filter(|(_, word)| is_the_gate(word)).any(|(at, _)| {
        // A search of text cuts `countersign>=1.0` into words.
        let is_version = |word: &&str| {
            word.trim_start_matches(['~', '!']).starts_with(|c: char| c == '=' || c.is_ascii_digit())
        };
        let mut commands = subcommands(words[at + 1..].iter().copied().take(20).skip_while(is_version));
        match commands.next() {
            Some(command) if is_one_of(command, &[LISTING]) => {
                commands.next().is_some_and(|next| is_one_of(next, &["revoke accept"]))
            }
            command => command.is_some_and(|command| is_one_of(command, &[OTHER_COMMANDS, SHOWING_CODES])),
        }
    })
}
