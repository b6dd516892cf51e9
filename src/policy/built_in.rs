//! A call to a client's own tool, as the rules see it: under an alias, with the same arguments in every client.

use std::borrow::Cow;
use std::cell::RefCell;
use std::path::{MAIN_SEPARATOR_STR, Path};

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::Policy;
use crate::action::{Call, Kind, Object};
use crate::clients::built_in::{ALIASES, BuiltIn, SHELL, Work};
use crate::clients::{KnownClient, Quirk};
use crate::effects::{Entry, Surroundings, is_secret_name, patch};
use crate::formats::{json, text};

/// A client may decode a path more than once.
const MOST_DECODINGS: usize = 5;

/// A pattern of file names is a plain path up to the first of these.
const WILDCARDS: [char; 5] = ['*', '?', '[', '{', '('];

const FOREIGN_SHELLS: [&str; 3] = ["powershell", "pwsh", "cmd"];
/// The arguments in which tools name the shell for their command.
const SHELL_ARGUMENTS: [&str; 2] = ["shell", "language"];

/// A dot leads into an object.
fn argument<'a>(arguments: &'a Object, name: &str) -> Option<&'a Value> {
    match name.split_once('.') {
        Some((outer, inner)) => arguments.get(outer)?.get(inner),
        None => arguments.get(name),
    }
    .filter(|value| !value.is_null())
}

/// The table's row for a call. `None` for a tool that stands under no alias.
pub fn built_in(call: &Call) -> Option<&'static BuiltIn> {
    let tools = KnownClient::with_id(call.client.as_ref()?).hooks.as_ref()?.tools;
    let mut rows = tools.iter().filter(|row| row.name == call.tool);
    let has_subject =
        |row: &&BuiltIn| row.work.subject().is_some_and(|name| argument(&call.arguments, name).is_some());
    rows.clone().find(has_subject).or_else(|| rows.next())
}

/// Whether its command is for PowerShell or cmd. On Windows, only Claude Code's `Bash` is known not to be.
pub fn has_foreign_shell(call: &Call) -> bool {
    let names_one = |value: &Value| {
        let program =
            value.as_str().and_then(|text| text.rsplit(['/', '\\']).next()?.split(['.', ' ']).next());
        program.is_some_and(|program| FOREIGN_SHELLS.iter().any(|shell| shell.eq_ignore_ascii_case(program)))
    };
    let work = built_in(call).map(|row| row.work);
    let is_own_shell = call.tool == SHELL || matches!(work, Some(Work::Command { .. }));
    (cfg!(windows) && !(is_own_shell && has_quirk(call, Quirk::UsesBashOnWindows)))
        || matches!(work, Some(Work::ForeignCommand))
        || SHELL_ARGUMENTS.iter().filter_map(|name| call.arguments.get(*name)).any(names_one)
}

pub fn has_quirk(call: &Call, quirk: Quirk) -> bool {
    call.client.as_ref().is_some_and(|id| KnownClient::with_id(id).has_quirk(quirk))
}

impl Policy {
    /// The alias that a client's call is judged under. A tool's own name counts first, if the policy lists it.
    pub fn alias_for(&self, call: &Call) -> String {
        match built_in(call) {
            Some(row) if self.target(call.kind, &call.tool).is_none() => row.work.alias().to_owned(),
            _ => call.tool.clone(),
        }
    }

    /// Whether it lists any of `shell`, `write`, `read` and `fetch`.
    pub fn has_rules_for_clients_tools(&self) -> bool {
        ALIASES.iter().any(|alias| self.target(Kind::LocalTool, alias).is_some())
    }

    /// A mistake in the file by which a client's call, which it does not list, could have been left out.
    pub fn slip_about(&self, call: &Call) -> Option<String> {
        let is_meant = |alias: &str| {
            let is_another = ALIASES.contains(&alias);
            alias.eq_ignore_ascii_case(&call.tool) || (!is_another && text::is_slip(alias, &call.server))
        };
        let near = self.targets.iter().find(|target| target.kind == call.kind && is_meant(&target.alias));
        let near =
            near.map(|near| format!("{}: is `{}` meant to be `{}`?", near.place, near.alias, call.server));
        self.stray_local_tools.clone().or(near)
    }

    /// The same for each of a client's tools.
    pub fn slips_for(&self, client: &str) -> Vec<String> {
        let slip = |row: &BuiltIn| {
            let call = Call { kind: Kind::LocalTool, ..Call::mcp(row.work.alias(), row.name, Object::new()) };
            let is_listed =
                [row.name, row.work.alias()].iter().any(|alias| self.target(call.kind, alias).is_some());
            if is_listed { None } else { self.slip_about(&call) }
        };
        KnownClient::with_id(client).hooks.iter().flat_map(|hooks| hooks.tools).filter_map(slip).collect()
    }

    /// Any other call stays as it is. The error says what is wrong with the shape of the arguments.
    pub fn as_rules_see<'c>(&self, call: &'c Call) -> Result<Cow<'c, Call>, String> {
        match built_in(call) {
            Some(row) if call.server != call.tool => {
                let seen = self.under_its_alias(call, row)?;
                if seen.server == call.server {
                    Ok(Cow::Owned(seen))
                } else {
                    Err("it is another kind of call".into())
                }
            }
            _ => Ok(Cow::Borrowed(call)),
        }
    }

    /// `row` is the call's own.
    pub fn under_its_alias(&self, call: &Call, row: &BuiltIn) -> Result<Call, String> {
        let alias = row.work.alias().to_owned();
        let mut seen = Call { server: alias.clone(), tool: alias, ..call.without_arguments() };
        let mut left = Arguments { all: &call.arguments, taken: row.asides.split_whitespace().collect() };
        let subject = row.work.subject().map(|name| left.text(name)).transpose()?.unwrap_or_default();
        let around = Surroundings::new(&self.ground, &call.folders);
        let guesses = has_quirk(call, Quirk::GuessesPaths);
        let paths = |paths: Vec<String>| ("path", one_or_many(with_other_readings(paths, guesses)));
        let (name, value) = match row.work {
            Work::Command { folder } => {
                if let Some(folder) =
                    folder.map(|name| left.texts(name)).transpose()?.into_iter().flatten().next()
                {
                    let found = around.locate(call.folders.start.as_deref(), folder).ok();
                    seen.folders.start =
                        if folder.contains(['%', '@']) { None } else { found.map(|found| found.spelt) };
                }
                ("command", subject.into())
            }
            Work::ForeignCommand => {
                seen.arguments.insert("language".into(), "powershell".into());
                ("command", subject.into())
            }
            Work::Write { content, .. } => left.text(content).map(|_| paths(vec![subject.into()]))?,
            Work::Replace { old, new, .. } => {
                left.taken.extend([old, new]);
                let found = if guesses { namesakes(without_at_sign(subject), &around)? } else { Vec::new() };
                paths([vec![subject.into()], found].concat())
            }
            Work::Change { .. } | Work::Read { .. } => paths(vec![subject.into()]),
            Work::Patch { .. } => {
                let sections = patch::read(subject).map_err(|fault| format!("its patch {fault}"))?;
                (
                    "path",
                    with_other_readings(sections.iter().map(|section| section.path.into()).collect(), false)
                        .into(),
                )
            }
            Work::Search { folders, patterns } => {
                let mut folders = left.texts(folders)?;
                if has_quirk(call, Quirk::SplitsFolders) {
                    let is_split = |folder: &&str| {
                        call.folders.shorten(folder).contains(char::is_whitespace)
                            && call.folders.project.as_deref() != Some(folder.as_ref())
                    };
                    folders
                        .extend(folders.clone().into_iter().filter(is_split).flat_map(str::split_whitespace));
                }
                paths(searched(&folders, &left.texts(patterns)?))
            }
            Work::Fetch { .. } => ("url", subject.into()),
            Work::FetchFromText { .. } => (
                "url",
                one_or_many(
                    subject.split_whitespace().filter(|word| word.contains("://")).map(Into::into).collect(),
                ),
            ),
        };
        // An argument that the table lacks stays, so that a closed group holds the call.
        for (other, value) in left.others(name == "command") {
            let is_taken = other == name || seen.arguments.contains_key(other);
            let other = if is_taken { format!("{other}_of_the_client") } else { other.clone() };
            seen.arguments.insert(other, value.clone());
        }
        seen.arguments.shift_insert(0, name.into(), value);
        Ok(seen)
    }
}

/// A call's arguments, and the names of those that are accounted for.
struct Arguments<'a> {
    all: &'a Object,
    taken: Vec<&'static str>,
}

impl<'a> Arguments<'a> {
    fn text(&mut self, name: &'static str) -> Result<&'a str, String> {
        self.taken.extend(name.split('.').next());
        let value = argument(self.all, name).ok_or_else(|| format!("it has no `{name}`"))?;
        value.as_str().ok_or_else(|| format!("its `{name}` is not text"))
    }

    /// Of optional arguments, each a text or a list of them.
    fn texts(&mut self, names: &'static str) -> Result<Vec<&'a str>, String> {
        let mut texts = Vec::new();
        for name in names.split_whitespace() {
            self.taken.push(name);
            let Some(value) = argument(self.all, name) else { continue };
            for item in json::items(value) {
                texts.push(item.as_str().ok_or_else(|| format!("its `{name}` is not text"))?);
            }
        }
        texts.retain(|text| !text.is_empty());
        Ok(texts)
    }

    /// A number or a switch names no further file, but a switch can take a command out of its sandbox.
    fn others(&self, is_command: bool) -> impl Iterator<Item = (&'a String, &'a Value)> {
        self.all.iter().filter(move |(name, value)| match value {
            _ if self.taken.contains(&name.as_str()) => false,
            Value::Null | Value::Number(_) => false,
            Value::Bool(is_on) => *is_on && is_command,
            Value::Array(items) => !items.is_empty(),
            Value::String(_) | Value::Object(_) => true,
        })
    }
}

fn one_or_many(mut texts: Vec<String>) -> Value {
    if texts.len() == 1 { texts.remove(0).into() } else { texts.into() }
}

/// The paths, and whatever else a client could take them for.
fn with_other_readings(mut paths: Vec<String>, guesses: bool) -> Vec<String> {
    for path in paths.clone() {
        // Not every tool expands `~`, and without that the `..` after it lead elsewhere.
        let literal = (path.starts_with('~') && path.contains("..")).then(|| format!("./{path}"));
        let stages = |start: &str| {
            std::iter::successors(Some(start.to_owned()), |path| Some(decoded(path))).take(MOST_DECODINGS)
        };
        let guessed =
            if guesses { stages(&path).chain(stages(without_at_sign(&path))).collect() } else { Vec::new() };
        for other in literal.into_iter().chain(guessed) {
            if !paths.contains(&other) {
                paths.push(other);
            }
        }
    }
    paths
}

fn decoded(path: &str) -> String {
    percent_decode_str(path.strip_prefix("file://").unwrap_or(path)).decode_utf8_lossy().replace('\0', "")
}

fn without_at_sign(path: &str) -> &str {
    path.strip_prefix('@').map_or(path, |rest| rest.trim_start_matches(['/', '\\']))
}

/// Where there is no file at a relative path, the project's files whose paths end like it.
fn namesakes(path: &str, around: &Surroundings<'_>) -> Result<Vec<String>, String> {
    let found = RefCell::new(Vec::new());
    let is_missing =
        around.locate(around.folders.start.as_deref(), path).is_ok_and(|at| at.found == Entry::Missing);
    if let Some(project) = around.folders.project.as_ref()
        && is_missing
        && Path::new(path).is_relative()
    {
        let ending = path.replace('/', MAIN_SEPARATOR_STR);
        let searched = around.has_within(project, |file, _| {
            found
                .borrow_mut()
                .extend(file.to_str().filter(|file| file.ends_with(&ending)).map(str::to_owned));
            false
        });
        searched.map_err(|_| "there is no file at its relative path, so give the absolute one")?;
    }
    Ok(found.into_inner())
}

/// The folders, and wherever a pattern leads from them: to a path that it spells out, or to a file of secrets.
fn searched(folders: &[&str], patterns: &[&str]) -> Vec<String> {
    let mut paths = indexmap::IndexSet::<String>::new();
    for folder in if folders.is_empty() { &["."] } else { folders } {
        paths.insert((*folder).into());
        let from_folder = |path: &str| {
            if path.starts_with(['/', '~']) || Path::new(path).is_absolute() {
                path.to_owned()
            } else {
                format!("{folder}/{path}")
            }
        };
        for pattern in patterns.iter().filter(|pattern| !pattern.starts_with('!')) {
            let pattern = &pattern.replace(MAIN_SEPARATOR_STR, "/");
            let (plain, rest) = pattern.split_at(pattern.find(WILDCARDS).unwrap_or(pattern.len()));
            let plain =
                if rest.is_empty() { plain } else { &plain[..plain.rfind('/').map_or(0, |slash| slash + 1)] };
            paths.extend((!plain.is_empty()).then(|| from_folder(plain)));
            // As no plain path, this is in no folder.
            let may_leave = ["..", "{/", ",/", "(/", "|/", " /", ":"]
                .iter()
                .any(|way| pattern[plain.len()..].contains(way));
            paths.extend(may_leave.then(|| from_folder(pattern)));
            let names = pattern
                .split(['/', ',', ' ', '{', '}'])
                .map(|name| name.trim_end_matches('*').replace('*', "any"));
            paths.extend(
                names.filter(|name| !rest.is_empty() && is_secret_name(name)).map(|name| from_folder(&name)),
            );
        }
    }
    paths.into_iter().collect()
}
