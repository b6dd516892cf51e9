//! Rules that would have spared the prompts that a human always approved. Each is tried on the tool's whole
//! history, and is dropped if it would have passed a call that was rejected or edited.

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;
use serde_json::{Value, json};

use crate::action::{Alike, Call, Folders, Kind, Mask, Object, Offer, ToolId};
use crate::cli::yaml_text;
use crate::config::{TextFile, approval_from};
use crate::effects::Prefix;
use crate::formats::json;
use crate::policy::{
    Case, Entry, Held, Meaning, NamePattern, Policy, Schema, Verdict, is_among, is_content, likely_meaning,
    words_of,
};

/// Fewer approvals than this say nothing about a habit.
pub const HABIT: usize = 3;
/// Only so many of a tool's latest answers are gone through.
pub const MOST_ANSWERS: usize = 2000;
const MOST_CANDIDATES: usize = 30;
const MOST_CHOICES: usize = 3;
const LONGEST_CHOICE: usize = 100;
const SQL_VERBS: &str =
    "select with show explain insert update delete create alter drop replace truncate pragma";
/// No argument of a tool with such a name is proposed to be anything, but for plain content.
const DANGEROUS_WORDS: &str =
    "delete remove drop kill run exec execute eval evaluate process shell query pay transfer send";

/// A call that a human answered.
pub struct Answer {
    pub call: Call,
    pub definition: Value,
    pub mask: Mask,
    /// As it came, without an edit.
    pub is_approved: bool,
}

#[derive(Serialize)]
pub struct Proposal {
    pub tool_id: ToolId,
    /// Where the entry goes.
    pub place: String,
    pub prompts_saved: usize,
    /// The arguments that it would let be anything.
    pub free: Vec<String>,
    /// Indented like the entries beside it.
    pub yaml: String,
}

impl Answer {
    fn case(&self) -> Case<'_> {
        Case { call: &self.call, definition: &self.definition }
    }
}

/// One tool's answers, and its rule as it stands.
struct History<'a> {
    policy: &'a Policy,
    /// Those that the policy holds.
    held: Vec<&'a Answer>,
    approval: Object,
    groups: Vec<Value>,
}

pub fn propose(policy: &Policy, answers: &mut [Answer]) -> Option<Proposal> {
    // Older stores did not keep a call's folders. Without them it would pass no rule, and so veto none.
    let latest = answers.last()?.call.folders.clone();
    for answer in answers.iter_mut().filter(|answer| answer.call.folders == Folders::default()) {
        answer.call.folders = latest.clone();
    }
    let call = &answers.first()?.call;
    let target = policy.target(call.kind, &call.server)?;
    let approval = target.approvals(&call.tool).find(|applied| applied.approval.trigger.is_some())?.approval;
    let groups = approval.trigger.iter().flat_map(|trigger| &trigger.unless).flat_map(|unless| &unless.0);
    let history = History {
        policy,
        held: answers
            .iter()
            .filter(|answer| matches!(policy.judge(answer.case()), Verdict::Hold(_)))
            .collect(),
        approval: approval.written.as_object().cloned().unwrap_or_default(),
        groups: groups.map(|group| group.written.clone()).collect(),
    };
    if approval.doubt.is_some() || call.tool.contains('*') {
        return None;
    }
    let mut candidates = [history.widened(), history.described()].into_iter().flatten();
    let (approval, prompts_saved) = candidates.find_map(|groups| {
        let approval = history.with(&groups);
        let saved = history.saved_by(&approval).filter(|saved| *saved >= HABIT)?;
        Some((approval, saved))
    })?;
    let (key, list) = match call.kind {
        Kind::McpTool => ("name", format!("`allowed_tools` of `{}`", target.alias)),
        Kind::RemoteAgent => ("id", format!("`allowed_skills` of `{}`", target.alias)),
        Kind::LocalTool => ("alias", "`local_tools`".into()),
        Kind::LocalAgent => ("alias", "`local_agents`".into()),
    };
    let mut lines = yaml_text::entry(&json!({ key: call.tool, "approval": approval }));
    let own = target.entries.iter().flatten().find(|entry| entry.name.as_str() == call.tool);
    let place = match (own, &target.entries) {
        (Some(own), _) => format!("in place of the entry at {}", own.place),
        (None, _) if key == "alias" => format!("to the entry at {}", target.place),
        (None, Some(_)) => format!("to the {list} at {}", target.place),
        (None, None) => {
            lines.push("- \"*\"  # any other; without this line, it would be hidden".into());
            format!("as the {list} at {}", target.place)
        }
    };
    let indent =
        target.entries.iter().flatten().next().and_then(|entry| indent_at(&entry.place)).unwrap_or_default();
    let yaml = lines.iter().map(|line| format!("{indent}{line}")).collect::<Vec<_>>().join("\n");
    let groups = json::items(&approval["x-unless"]);
    let new = groups.iter().filter(|group| !history.groups.contains(group));
    let free = new
        .flat_map(|group| group["ignore"].as_array())
        .flatten()
        .filter_map(|name| Some(name.as_str()?.to_owned()))
        .collect();
    Some(Proposal { tool_id: call.tool_id(), place, prompts_saved, free, yaml })
}

/// The blanks before the list entry that starts at `file:line:column`.
fn indent_at(place: &str) -> Option<String> {
    let mut parts = place.rsplitn(3, ':').skip(1);
    let (line, file) = (parts.next()?.parse::<usize>().ok()?, parts.next()?);
    let text = TextFile::read(file.as_ref()).ok()?.text;
    let (indent, _) = text.lines().nth(line.checked_sub(1)?)?.split_once("- ")?;
    indent.trim().is_empty().then(|| indent.to_owned())
}

impl History<'_> {
    fn approved(&self) -> impl Iterator<Item = &Answer> {
        self.held.iter().copied().filter(|answer| answer.is_approved)
    }

    fn with(&self, groups: &[Value]) -> Value {
        let mut approval = self.approval.clone();
        approval.insert("x-unless".into(), if let [only] = groups { only.clone() } else { json!(groups) });
        approval.into()
    }

    /// `None` if it would have passed a call that was not approved.
    fn saved_by(&self, approval: &Value) -> Option<usize> {
        let (call, mut policy) = (&self.held.first()?.call, self.policy.clone());
        let target = policy
            .targets
            .iter_mut()
            .find(|target| target.kind == call.kind && target.alias == call.server)?;
        let name = NamePattern::new(&call.tool);
        target.entries = Some(vec![Entry {
            name,
            place: String::new(),
            approval: Some(approval_from(approval)?),
            doubt: None,
        }]);
        let passing: Vec<_> =
            self.held.iter().filter(|answer| policy.judge(answer.case()) == Verdict::Pass).collect();
        passing.iter().all(|answer| answer.is_approved).then_some(passing.len())
    }

    /// The groups, with the programs and folders that were approved again and again.
    fn widened(&self) -> Option<Vec<Value>> {
        let mut wanted = IndexMap::<(String, &str, String), usize>::new();
        let mut base = None;
        for answer in self.approved() {
            let Verdict::Hold(requirement) = self.policy.judge(answer.case()) else { continue };
            let Offer::Drawn(similar) =
                Held::new(self.policy, None, answer.case(), &requirement).offer(&answer.mask)
            else {
                continue;
            };
            for (name, alike) in &similar.arguments {
                for (list, entry) in additions(alike, &answer.call) {
                    *wanted.entry((name.clone(), list, entry)).or_default() += 1;
                }
            }
            base.get_or_insert_with(|| bare_group(&similar.arguments));
        }
        wanted.sort_by(|_, a, _, b| b.cmp(a));
        let mut groups = self.groups.clone();
        let is_read = |group: &Value| {
            wanted.keys().any(|(name, ..)| {
                ["shell", "within"].iter().any(|key| group["args_match"][name].get(key).is_some())
            })
        };
        let index = groups.iter().position(is_read).unwrap_or(groups.len());
        groups.extend((index == groups.len()).then_some(base?));
        for ((name, list, entry), _) in
            wanted.iter().filter(|(_, times)| **times >= HABIT).take(MOST_CANDIDATES)
        {
            let mut wider = groups.clone();
            if add(&mut wider[index], name, list, entry).is_some()
                && self.saved_by(&self.with(&wider)).is_some()
            {
                groups = wider;
            }
        }
        Some(groups)
    }

    /// The groups, and one more that describes the approved calls' arguments.
    fn described(&self) -> Option<Vec<Value>> {
        // An agent chooses the names, and a `*` in `ignore` would open the group.
        let is_declared = |answer: &Answer, name: &str| {
            name != "*" && Schema(&answer.definition["inputSchema"]).has(name) != Some(false)
        };
        let names: IndexSet<_> = self
            .approved()
            .flat_map(|answer| answer.call.arguments.keys().filter(move |name| is_declared(answer, name)))
            .collect();
        let (mut matched, mut optional, mut ignore) = (Object::new(), Vec::new(), Vec::new());
        let first = self.held.first()?;
        let is_dangerous = first.case().is_hinted_destructive()
            || words_of(&first.call.tool).iter().any(|word| is_among(word, DANGEROUS_WORDS));
        for name in names {
            let values: Vec<_> =
                self.approved().filter_map(|answer| answer.call.arguments.get(name)).collect();
            let is_masked = self.approved().any(|answer| {
                answer.mask.apply(&answer.call.arguments).get(name) != answer.call.arguments.get(name)
            });
            let matcher =
                match self.declared_meaning(name).or(likely_meaning(name).map(|meaning| meaning.name())) {
                    Some("sql") => Some(json!({ "sql": "read_only" })),
                    Some("shell") => Some(json!({ "shell": "read_only" })),
                    Some("within") => Some(json!({ "within": "." })),
                    _ if values.iter().all(|value| is_sql(value)) => Some(json!({ "sql": "read_only" })),
                    _ if is_masked => None,
                    _ => matcher_of(&values),
                };
            let Some(matcher) = matcher else {
                if is_dangerous && !is_content(name) {
                    return None;
                }
                ignore.push(name);
                continue;
            };
            optional.extend((values.len() < self.approved().count()).then_some(name));
            matched.insert(name.clone(), matcher);
        }
        let mut group = json!({ "args_match": matched, "optional": optional, "ignore": ignore });
        group.as_object_mut()?.retain(|_, part| *part != json!([]));
        Some([self.groups.clone(), vec![group]].concat())
    }

    fn declared_meaning(&self, name: &str) -> Option<&'static str> {
        let demands =
            self.policy.exceptions(self.held.first()?.case()).into_iter().flat_map(|unless| unless.demands());
        demands
            .filter(|(_, demand)| demand.check.key == name)
            .find_map(|(_, demand)| demand.meaning.as_ref().map(Meaning::name))
    }
}

/// What a grant for similar calls would add, by the list of a rule that it belongs in.
fn additions(alike: &Alike, call: &Call) -> Vec<(&'static str, String)> {
    let from_project = |folder: &String| {
        let inner = call
            .folders
            .project
            .as_ref()
            .and_then(|project| std::path::Path::new(folder).strip_prefix(project).ok());
        match inner.map(|inner| inner.display().to_string()) {
            Some(inner) if inner.is_empty() => ".".into(),
            inner => inner.unwrap_or(folder.clone()),
        }
    };
    let folders = |list, folders: &[String]| {
        folders.iter().map(|folder| (list, from_project(folder))).collect::<Vec<_>>()
    };
    match alike {
        Alike::Any | Alike::Same(_) => Vec::new(),
        Alike::Within(within) => folders("within", within),
        Alike::Shell { reads, writes, runs } => {
            let runs = runs.iter().map(|words| ("runs", Prefix(words.clone()).to_string())).collect();
            [folders("reads", reads), folders("writes", writes), runs].concat()
        }
    }
}

/// For a tool that has no group yet.
fn bare_group(arguments: &IndexMap<String, Alike>) -> Value {
    let (mut matched, mut ignore) = (Object::new(), Vec::new());
    for (name, alike) in arguments {
        match alike {
            Alike::Shell { .. } => drop(matched.insert(name.clone(), json!({ "shell": "read_only" }))),
            Alike::Within(_) => drop(matched.insert(name.clone(), json!({ "within": [] }))),
            Alike::Any => ignore.push(name),
            Alike::Same(_) => {}
        }
    }
    if ignore.is_empty() {
        json!({ "args_match": matched })
    } else {
        json!({ "args_match": matched, "ignore": ignore })
    }
}

fn add(group: &mut Value, name: &str, list: &str, entry: &str) -> Option<()> {
    let mut holder = group.get_mut("args_match")?.get_mut(name)?;
    if list != "within" {
        holder = holder.get_mut("shell")?;
        if !holder.is_object() {
            *holder = json!({});
        }
    }
    let entries =
        holder.as_object_mut()?.entry(list).or_insert(if list == "reads" { json!(["."]) } else { json!([]) });
    if !entries.is_array() {
        *entries = json!([entries]);
    }
    let entries = entries.as_array_mut()?;
    (!entries.contains(&json!(entry))).then(|| entries.push(entry.into()))
}

fn is_sql(value: &Value) -> bool {
    let first = value.as_str().and_then(|text| text.split_whitespace().next()).unwrap_or_default();
    is_among(first, SQL_VERBS)
}

/// The narrowest plain matcher that fits all the values. `None` for free text.
fn matcher_of(values: &[&Value]) -> Option<Value> {
    let single = values.iter().flat_map(|value| json::items(value));
    let distinct: IndexSet<_> = single.filter(|value| !value.is_null()).collect();
    let is_short =
        |value: &&Value| !value.is_object() && !value.is_array() && value.to_string().len() <= LONGEST_CHOICE;
    let host_of = |value: &&Value| {
        let text = value.as_str()?;
        let host = url::Url::parse(text).ok().and_then(|url| url.host_str().map(str::to_owned));
        host.or(text.rsplit_once('@').map(|(_, host)| host.to_lowercase()))
            .filter(|host| crate::policy::is_host(host))
    };
    let number = |value: &&Value| crate::policy::decimal(value.as_number()?.as_str());
    if distinct.is_empty() {
        None
    } else if distinct.len() <= MOST_CHOICES && distinct.len() < values.len() && distinct.iter().all(is_short)
    {
        Some(if distinct.len() == 1 { distinct[0].clone() } else { json!({ "in": distinct }) })
    } else if let Some(hosts) = distinct.iter().map(host_of).collect::<Option<IndexSet<_>>>() {
        Some(json!({ "domain": hosts }))
    } else if distinct.iter().all(|value| number(value).is_some()) {
        let (least, most) =
            (distinct.iter().copied().min_by_key(number), distinct.iter().copied().max_by_key(number));
        Some(json!({ "gte": least, "lte": most }))
    } else {
        None
    }
}
