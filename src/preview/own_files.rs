//! The preview of a call to a client's own tool: the files that it changes, and what each would become.

use serde_json::json;

use crate::action::{Call, Digest, Found, Look, Preview, Recipe};
use crate::clients::Quirk;
use crate::clients::built_in::{WRITE, Work};
use crate::effects::patch::{self, END_OF_FILE, Operation};
use crate::formats::{json, text};
use crate::policy::{Case, Policy, built_in, has_quirk};

/// The names of the two kinds of look. Neither is a call to a server.
pub const FILE: &str = "file";
pub const PATHS: &str = "paths";

const LONGEST_PATHS: usize = 2000;

pub enum NewContent {
    Text(String),
    Deleted,
    /// Another file is moved to its place.
    Displaced,
    /// The gate cannot work it out.
    Unknown,
}

/// A look at each file that `call` changes, yet to be made, and one at where the paths in `seen` lead.
pub fn plan(policy: &Policy, call: &Call, seen: Case<'_>) -> Preview {
    let mut paths = indexmap::IndexSet::new();
    if built_in(call).is_some_and(|row| row.work.alias() == WRITE) && seen.call.server == WRITE {
        let path = &seen.call.arguments["path"];
        paths.extend(json::items(path).iter().map(json::plain));
    }
    let file = |path: String| Look {
        tool: FILE.into(),
        arguments: json::object(json!({ "path": path })),
        recipe: Recipe { title: path, diff: Some(String::new()), recheck: true, ..Recipe::default() },
        found: Found::Pending,
    };
    let all = policy.paths_reached(seen);
    let text = text::cut(&all, LONGEST_PATHS).into_owned();
    let reached = Look {
        tool: PATHS.into(),
        arguments: Default::default(),
        recipe: Recipe {
            title: "the paths that it reaches".into(),
            recheck: true,
            is_private: !all.is_empty(),
            ..Recipe::default()
        },
        found: Found::Text { size: text.len(), digest: Digest::of_text(&all), text, secrets: Vec::new() },
    };
    Preview(paths.into_iter().map(file).chain([reached]).collect())
}

/// Most calls spell out all that they reach, and that is not worth a word.
pub(super) fn is_silent(call: &Call, look: &Look) -> bool {
    call.client.is_some() && look.tool == PATHS && matches!(look.found, Found::Text { size: 0, .. })
}

/// What a call makes of the file at `path`, which now holds `old`.
pub(super) fn future(call: &Call, path: &str, old: &str) -> NewContent {
    let text = |name: &str| call.arguments.get(name).and_then(|value| value.as_str());
    let new = match built_in(call).map(|row| row.work) {
        Some(Work::Write { content, .. }) => text(content).map(str::to_owned),
        Some(Work::Replace { old: from, new: to, all, .. }) => {
            let is_for_all = call.arguments.get(all) == Some(&json!(true));
            text(from).zip(text(to)).and_then(|(from, to)| {
                replaced(old, from, to, is_for_all, has_quirk(call, Quirk::DropsLineEnd))
            })
        }
        Some(Work::Patch { text: name }) => {
            return patched(
                text(name).unwrap_or_default(),
                path,
                old,
                has_quirk(call, Quirk::AppendsInsertions),
            );
        }
        _ => None,
    };
    new.map_or(NewContent::Unknown, NewContent::Text)
}

fn replaced(old: &str, from: &str, to: &str, is_for_all: bool, drops_line_end: bool) -> Option<String> {
    if from.is_empty() {
        return old.is_empty().then(|| to.to_owned());
    }
    // Clients take a file's line ends for the ones that their model writes.
    let is_of_windows = old.contains("\r\n") && !from.contains('\r');
    let [from, to] =
        [from, to].map(|text| if is_of_windows { text.replace('\n', "\r\n") } else { text.to_owned() });
    let places = old.matches(&from).count();
    let line = format!("{from}{}", if is_of_windows { "\r\n" } else { "\n" });
    let takes_line = drops_line_end && to.is_empty() && !from.ends_with('\n') && old.contains(&line);
    (places == 1 || (places > 1 && is_for_all))
        .then(|| old.replace(if takes_line { &line } else { &from }, &to))
}

fn patched(patch: &str, path: &str, old: &str, appends: bool) -> NewContent {
    let sections = patch::read(patch).unwrap_or_default();
    let own: Vec<_> = sections.iter().enumerate().filter(|(_, section)| section.path == path).collect();
    let [(index, section)] = own[..] else { return NewContent::Unknown };
    let new = match section.operation {
        Operation::Delete => return NewContent::Deleted,
        Operation::MoveTo => return NewContent::Displaced,
        Operation::Add => {
            section.lines.iter().map(|line| Some(format!("{}\n", line.strip_prefix('+')?))).collect()
        }
        Operation::Update => {
            let moved = sections.get(index + 1).filter(|next| next.operation == Operation::MoveTo);
            updated(old, &moved.unwrap_or(section).lines, appends)
        }
    };
    new.map_or(NewContent::Unknown, NewContent::Text)
}

/// Each hunk goes to the first place after the one before it where its lines are. One that only adds
/// lines has no such place, unless the client `appends` it.
fn updated(old: &str, patch: &[&str], appends: bool) -> Option<String> {
    let lines: Vec<_> = old.lines().collect();
    let (mut new, mut copied, mut from, mut tail) = (Vec::new(), 0, 0, Vec::new());
    for hunk in patch.chunk_by(|_, next| !next.starts_with("@@")) {
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for line in hunk.iter().filter(|line| line.trim_end() != END_OF_FILE) {
            match line.split_at_checked(1).unwrap_or((if line.is_empty() { " " } else { "" }, "")) {
                ("@", _) => {
                    let landmark = line.strip_prefix("@@ ").filter(|landmark| !landmark.is_empty());
                    from =
                        landmark.map_or(Some(from), |landmark| Some(find(&lines, &[landmark], from)? + 1))?;
                }
                ("-", text) => before.push(text),
                ("+", text) => after.push(text),
                (" ", text) => {
                    before.push(text);
                    after.push(text);
                }
                _ => return None,
            }
        }
        if before.is_empty() {
            if !appends && !after.is_empty() {
                return None;
            }
            tail.extend(after);
            continue;
        }
        if hunk.iter().any(|line| line.trim_end() == END_OF_FILE) {
            from = from.max(lines.len().saturating_sub(before.len()));
        }
        let at = find(&lines, &before, from)?;
        new.extend(lines[copied..at].iter().chain(&after));
        (copied, from) = (at + before.len(), at + before.len());
    }
    new.extend(lines[copied..].iter().chain(&tail));
    let end = if old.contains("\r\n") { "\r\n" } else { "\n" };
    Some(new.into_iter().flat_map(|line: &str| [line, end]).collect())
}

/// An exact match counts first, and then one that differs in white space.
fn find(lines: &[&str], wanted: &[&str], from: usize) -> Option<usize> {
    let tidyings: [fn(&str) -> &str; 3] = [|line| line, str::trim_end, str::trim];
    tidyings.into_iter().find_map(|tidy| {
        let fits = |window: &[&str]| window.iter().zip(wanted).all(|(own, wanted)| tidy(own) == tidy(wanted));
        Some(from + lines.get(from..)?.windows(wanted.len()).position(fits)?)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_is_placed_as_its_tool_places_it_or_not_at_all() {
        let old = "fn a\n  x\nfn b\n  x\nend\n";
        for (hunks, new) in [
            ("@@\n-  x\n+  y", Some("fn a\n  y\nfn b\n  x\nend\n")),
            ("@@ fn b\n-  x\n+  y", Some("fn a\n  x\nfn b\n  y\nend\n")),
            ("-x\n+1\n@@\n-x\n+2", Some("fn a\n1\nfn b\n2\nend\n")),
            ("@@\n+last", Some("fn a\n  x\nfn b\n  x\nend\nlast\n")),
            ("@@\n   x\n-end\n*** End of File", Some("fn a\n  x\nfn b\n  x\n")),
            ("@@\n-nowhere", None),
            ("@@\né", None),
        ] {
            assert_eq!(updated(old, &hunks.lines().collect::<Vec<_>>(), true).as_deref(), new, "{hunks}");
        }
    }

    #[test]
    fn a_replacement_is_shown_only_where_its_place_is_certain() {
        assert_eq!(replaced("a a", "a", "b", false, false), None);
        assert_eq!(replaced("a a", "a", "b", true, false).as_deref(), Some("b b"));
        assert_eq!(replaced("a\r\nb\r\n", "a\nb", "c\nd", false, false).as_deref(), Some("c\r\nd\r\n"));
    }
}
