//! A server's `previews`: as written, checked, and applied to a call.

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::typed::Json;
use super::{Config, Diagnostic, Finding, Located, ServerEntry};
use crate::action::{Call, Kind, Mask, Object, Preview, Recipe};
use crate::policy::{Case, NamePattern, Schema, Template};
use crate::preview::{RESULT, Rule};

/// One list may have this many. Each is a call, and a reviewer reads them all.
const MOST: usize = 8;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PreviewEntry {
    /// The tool to call, on the same server. Policy must pass the call.
    tool: Option<String>,
    /// Its arguments, with placeholders such as `{{tool_args.path}}`.
    #[schemars(with = "Object")]
    arguments: Option<Json>,
    /// The held call's argument that the result is shown against.
    diff: Option<String>,
    /// The held call's argument with SQL, whose `UPDATE` and `DELETE` get a count of their rows.
    count: Option<String>,
    /// A regular expression. Only what its groups match is shown and compared.
    pick: Option<String>,
    /// A regular expression for the error that means that there is no such thing.
    absent: Option<String>,
    /// A name for what is looked at.
    title: Option<String>,
    /// A sentence for the top of the page, in which `{{preview}}` is the result.
    says: Option<String>,
    /// The same, for a danger.
    warns: Option<String>,
    /// The held call's argument in which the agent names what is looked at. A name that does not fit is a danger.
    label: Option<String>,
    /// The held call's argument that, where it is given, stands in for the result.
    overridden_by: Option<String>,
    /// Look again before the call runs, and ask again if the result differs; true.
    recheck: Option<bool>,
}

/// One preview, or a list of them.
#[derive(Clone, Debug, JsonSchema)]
pub struct Previews(#[schemars(with = "OneOrMore")] Vec<PreviewEntry>);

#[derive(JsonSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it only describes the file to editors")]
enum OneOrMore {
    One(Box<PreviewEntry>),
    More(Vec<PreviewEntry>),
}

/// By hand, since an untagged enum would lose the place of a mistake.
impl<'de> Deserialize<'de> for Previews {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = Vec<PreviewEntry>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a preview, as in { tool: read_text_file, arguments: { … } }, or a list of them")
            }

            fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Self::Value, A::Error> {
                Ok(vec![PreviewEntry::deserialize(MapAccessDeserializer::new(fields))?])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items))
            }
        }
        deserializer.deserialize_any(Either).map(Self)
    }
}

fn texts_in(value: &Value) -> Vec<&str> {
    match value {
        Value::Array(items) => items.iter().flat_map(texts_in).collect(),
        Value::Object(fields) => fields.values().flat_map(texts_in).collect(),
        other => other.as_str().into_iter().collect(),
    }
}

impl PreviewEntry {
    /// A fault, and its help.
    fn fault(&self) -> Option<(String, String)> {
        let fault = |message: &str, help: &str| Some((message.to_owned(), help.to_owned()));
        let is_worded = self.says.is_some() || self.warns.is_some();
        if self.tool.is_none() {
            return fault("this preview has no `tool`", "add the tool to call, as in `tool: read_text_file`");
        }
        if self.arguments.as_ref().is_some_and(|Json(arguments)| !arguments.is_object()) {
            return fault(
                "a preview's `arguments` must be a mapping",
                "write it as { path: \"{{tool_args.path}}\" }",
            );
        }
        if [&self.diff, &self.count, &self.says, &self.warns].into_iter().flatten().count() > 1 {
            return fault(
                "a preview takes only one of `diff`, `count`, `says` and `warns`",
                "make a list of previews",
            );
        }
        if self.label.is_some() && !is_worded {
            return fault("`label` needs `says`", "add a sentence, as in `says: \"Clicks {{preview}}\"`");
        }
        for template in self.templates() {
            if let Some((name, meant)) = template.unknown_placeholder() {
                let usual =
                    || format!("there are {{{{tool_args.NAME}}}} and, in `says` and `warns`, {RESULT}");
                let help = meant.map_or_else(usual, |meant| format!("did you mean `{meant}`?"));
                return Some((format!("unknown placeholder `{name}` in a preview"), help));
            }
        }
        let (call, no_mask) = (Call::mcp("", "", Object::new()), Mask::default());
        let case = Case { call: &call, definition: &Value::Null };
        let pick = self
            .pick
            .as_ref()
            .map(|pick| ("pick", Template::new(pick).fill("", case, &no_mask, |_| String::new())));
        pick.into_iter().chain(self.absent.clone().map(|absent| ("absent", absent))).find_map(
            |(key, pattern)| {
                let error = regex::Regex::new(&pattern).err()?.to_string();
                let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Some((format!("`{key}` is not a regular expression"), cause.to_owned()))
            },
        )
    }

    fn templates(&self) -> Vec<Template> {
        let sentences = self.says.iter().chain(&self.warns).flat_map(|says| says.split(RESULT));
        let others = self.title.iter().chain(&self.pick).map(String::as_str);
        let arguments = self.arguments.iter().flat_map(|Json(arguments)| texts_in(arguments));
        sentences.chain(others).chain(arguments).map(Template::new).collect()
    }

    fn tool(&self) -> &str {
        self.tool.as_deref().unwrap_or_default()
    }

    fn rule<'a>(&'a self, no_arguments: &'a Object) -> Rule<'a> {
        Rule {
            tool: self.tool(),
            arguments: self
                .arguments
                .as_ref()
                .and_then(|Json(arguments)| arguments.as_object())
                .unwrap_or(no_arguments),
            title: self.title.as_deref(),
            says: self.says.as_deref().or(self.warns.as_deref()),
            count: self.count.as_deref(),
            overridden_by: self.overridden_by.as_deref(),
            recipe: Recipe {
                is_warning: self.warns.is_some(),
                pick: self.pick.clone(),
                absent: self.absent.clone(),
                diff: self.diff.clone(),
                label: self.label.clone(),
                recheck: self.recheck != Some(false),
                ..Recipe::default()
            },
        }
    }
}

impl ServerEntry {
    /// Each preview, with the name that it stands under and its place.
    fn all_previews(&self) -> impl Iterator<Item = (&str, &Located<Previews>, &PreviewEntry)> {
        self.previews
            .iter()
            .flat_map(|(name, list)| list.0.iter().map(move |entry| (name.as_str(), list, entry)))
    }

    /// The previews that name a tool or an argument that the server lacks.
    pub fn misfit_previews(&self, tools: &[(&str, &Value)]) -> Vec<Diagnostic> {
        let names: Vec<_> = tools.iter().map(|(name, _)| *name).collect();
        let misfit = |(held, list, entry): (&str, &Located<Previews>, &PreviewEntry)| {
            let is_listed = |name: &&str| names.iter().any(|own| NamePattern::new(*name).matches(own));
            if let Some(absent) = [held, entry.tool()].into_iter().find(|name| !is_listed(name)) {
                return Some(
                    list.error(format!("a preview names `{absent}`, which its server lacks"))
                        .suggest(absent, &names),
                );
            }
            let schema_of =
                |tool| Some(Schema(&tools.iter().find(|(name, _)| *name == tool)?.1["inputSchema"]));
            let lacks = |tool, arguments: Vec<&str>| {
                let schema = schema_of(tool)?;
                let absent = arguments.into_iter().find(|name| schema.has(name) == Some(false))?;
                let error = list.error(format!("`{tool}` has no argument `{absent}`"));
                Some(error.suggest(absent, &schema.names().collect::<Vec<_>>()))
            };
            let (templates, named) = (entry.templates(), [&entry.diff, &entry.count, &entry.label]);
            let used = named
                .into_iter()
                .flatten()
                .map(String::as_str)
                .chain(templates.iter().flat_map(Template::arguments));
            let sent = entry
                .arguments
                .iter()
                .filter_map(|Json(arguments)| arguments.as_object())
                .flat_map(Object::keys);
            lacks(held, used.collect())
                .or_else(|| lacks(entry.tool(), sent.chain(&entry.count).map(String::as_str).collect()))
        };
        self.all_previews().filter_map(misfit).collect()
    }
}

impl Config {
    /// The looks that go with a held call, none of them made yet.
    pub fn preview_of(&self, case: Case<'_>, mask: &Mask) -> Preview {
        let (call, no_arguments) = (case.call, Object::new());
        let entry = if call.kind == Kind::McpTool { self.server_entry(&call.server) } else { None };
        let own = entry.iter().flat_map(|entry| entry.all_previews());
        let own = own.filter(|(name, ..)| NamePattern::new(*name).matches(&call.tool));
        Preview(
            own.flat_map(|(.., entry)| entry.rule(&no_arguments).looks(&self.policy, case, mask)).collect(),
        )
    }

    /// Governance is someone else's file, so a preview that it gates does not stop the proxy.
    pub(super) fn check_previews(&self) -> Result<Vec<Finding>, Diagnostic> {
        let mut findings = Vec::new();
        for target in self.policy.targets.iter().filter(|target| target.kind == Kind::McpTool) {
            let Some(server) = self.server_entry(&target.alias) else { continue };
            for (held, list, entry) in server.all_previews() {
                if let Some((message, help)) = entry.fault() {
                    return Err(list.error(message).help(help));
                }
                if list.0.len() > MOST {
                    return Err(list.error(format!("`{held}` has more than {MOST} previews")));
                }
                let tool = entry.tool();
                let gated = |by: &str| {
                    let help =
                        "a preview runs unasked: check the spelling, name a tool that passes, or remove it";
                    list.error(format!("the preview of `{held}` calls `{tool}`, which is gated: {by}"))
                        .help(help)
                };
                if !self.policy.lists(&target.alias, tool) || !server.offers(tool) {
                    return Err(gated("the agent may not call it"));
                }
                if self.policy.always_holds(&target.alias, tool) {
                    return Err(gated("every call to it needs approval"));
                }
                let call = Call::mcp(&target.alias, tool, Object::new());
                let case = Case { call: &call, definition: &Value::Null };
                let risk = self.policy.risk(case);
                let governing = self.policy.rules_over(case, &risk).find(|rule| rule.trigger.is_always());
                findings
                    .extend(governing.map(|rule| {
                        Finding::Fault(gated(&format!("no call passes the rule {}", rule.name)))
                    }));
            }
        }
        Ok(findings)
    }
}
