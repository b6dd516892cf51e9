//! Whether the user or an administrator has refused a server.

use std::path::Path;

use indexmap::IndexMap;
use serde_json::Value;

use super::entry::{Connection, Entry};
use super::file::{ClientFile, at};
use super::trust::Trusted;
use super::{places, variables};
use crate::clients::{Scope, Source, Switch};
use crate::policy::NamePattern;

/// Each but `On` says why.
pub enum Enablement {
    On,
    /// It is wrapped, and not started: this project does without it, or is not trusted yet.
    OffHere(String),
    /// It is neither wrapped nor started.
    Off(String),
}

impl Entry {
    pub fn standing(&self) -> Enablement {
        let mut refusals = Vec::new();
        let layers = self.layers();
        // A file that the client may not read can switch a server off here, and never on.
        let may_refuse = self.layers_here().into_iter().find(|layer| {
            layer.scope == Scope::Project
                && layer.is_enabled() == Some(false)
                && !layers.iter().any(|known| known.is(layer))
        });
        let last_word =
            layers.iter().chain(&may_refuse).rev().find_map(|layer| Some((layer, layer.is_enabled()?)));
        if let Some((layer, false)) = last_word {
            let scope = if self.is_enabled() == Some(false) { self.scope } else { Scope::Project };
            refusals.push((scope, layer.why_disabled()));
        }
        for client in &self.clients {
            for (switch, sources) in client.setup.switches {
                refusals.extend(self.refusals_by(switch, sources));
            }
            if self.trust_in(client) == Trusted::Refused {
                refusals.push((
                    Scope::Project,
                    format!("you have told {} not to trust this folder", client.title),
                ));
            }
        }
        let holds_everywhere = |scope: &Scope| *scope != Scope::Project || self.scope == Scope::Project;
        match refusals.iter().position(|(scope, _)| holds_everywhere(scope)) {
            Some(index) => Enablement::Off(refusals.swap_remove(index).1),
            None => refusals
                .pop()
                .map(|(_, why)| why)
                .or_else(|| self.why_untrusted())
                .map_or(Enablement::On, Enablement::OffHere),
        }
    }

    /// A project's config may have come with someone else's repository.
    fn why_untrusted(&self) -> Option<String> {
        let with = |trust: Trusted| self.clients.iter().find(|client| self.trust_in(client) == trust);
        if with(Trusted::Yes).is_some() {
            return None;
        }
        let client = with(Trusted::NotYet)?;
        Some(format!("you have not trusted this folder in {}", client.title))
    }

    /// A rule by command or URL that was added since the entry was wrapped, and that the client now misses.
    pub fn missed_rule(&self) -> Option<String> {
        let refusals = self.clients.iter().flat_map(|client| {
            let by_address =
                client.setup.switches.iter().filter(|(switch, _)| matches!(switch, Switch::Matchers));
            by_address.flat_map(|(switch, sources)| self.refusals_by(switch, sources))
        });
        refusals.map(|(_, why)| why).next()
    }

    fn why_disabled(&self) -> String {
        if self.client().setup.ignores_disabled {
            return format!(
                "it is marked as disabled, though {} ignores that mark and starts it",
                self.client().title
            );
        }
        format!("it is disabled in {}", places::short(self.path()))
    }

    /// Each with how far it reaches.
    fn refusals_by(&self, switch: &Switch, sources: &[Source]) -> Vec<(Scope, String)> {
        // Wrapped, it would slip past a rule that goes by its command or URL, in whichever project.
        let is_by_address = matches!(switch, Switch::Matchers);
        let mut folders = vec![self.launch_folder()];
        if is_by_address && self.scope == Scope::User {
            folders.extend(self.projects_on_record());
        }
        let mut files = IndexMap::new();
        for (source, folder) in
            sources.iter().flat_map(|source| folders.iter().map(move |folder| (source, folder)))
        {
            for place in places::existing(source.path, folder) {
                files.entry(place.path).or_insert(if is_by_address { Scope::User } else { source.scope });
            }
        }
        if matches!(switch, Switch::Off(_) | Switch::Only(_)) {
            files.entry(self.path().to_owned()).or_insert(self.found.scope);
        }
        files.into_iter().filter_map(|(path, scope)| self.refusal_in_file(switch, &path, scope)).collect()
    }

    fn refusal_in_file(&self, switch: &Switch, path: &Path, scope: Scope) -> Option<(Scope, String)> {
        let shown = places::short(path);
        let Ok(file) = ClientFile::read_once(path) else {
            return Some((Scope::User, format!("{shown} may refuse it, and cannot be read")));
        };
        let content = &file.content;
        let projects =
            places::within_repository(&self.launch_folder()).into_iter().chain([self.project.clone()]);
        let of_projects =
            projects.map(|project| (Scope::Project, &content["projects"][&*project.to_string_lossy()]));
        [(scope, content)].into_iter().chain(of_projects).find_map(|(scope, settings)| {
            Some((scope, format!("{} in {shown}", self.refusal(switch, settings)?)))
        })
    }

    fn refusal(&self, switch: &Switch, settings: &Value) -> Option<String> {
        let name = self.name().trim().to_lowercase();
        let list = |keys: &str| at(settings, keys.split('.')).as_array().filter(|list| !list.is_empty());
        let names_it = |list: &Vec<Value>| {
            list.iter().filter_map(Value::as_str).any(|listed| listed.trim().to_lowercase() == name)
        };
        let off = |keys: &str| list(keys).is_some_and(names_it).then(|| format!("it is refused by `{keys}`"));
        match switch {
            Switch::Off(keys) => off(keys),
            Switch::OffInProjectFile(keys) if self.found.scope == Scope::Project => off(keys),
            Switch::OffInProjectFile(_) => None,
            Switch::Only(keys) => (!names_it(list(keys)?)).then(|| format!("it is not among `{keys}`")),
            Switch::Enablement => (settings[&name]["enabled"] == false).then(|| "it is switched off".into()),
            Switch::DeniedTools => {
                let whole = format!("mcp__{}", self.name_in_rules());
                let denies_all =
                    |rule: &Value| rule.as_str().is_some_and(|rule| rule.trim_end_matches("__*") == whole);
                list("permissions.deny")?.iter().any(denies_all).then(|| "all its tools are denied".into())
            }
            Switch::Matchers => self.refusal_by_matchers(settings),
            Switch::Prescribed(key) => {
                settings.get(key).map(|_| "an administrator prescribes the servers".into())
            }
        }
    }

    fn refusal_by_matchers(&self, settings: &Value) -> Option<String> {
        let (words, url) = match self.connection() {
            Connection::Program(words) => (words, None),
            Connection::Remote(url) => (Vec::new(), Some(url)),
            Connection::Gate { wrap, .. } => (wrap.command, self.wrapped_url()),
            Connection::None => return None,
        };
        let expanded = |text: &str| variables::Expansion::of(self).text(text);
        let is_same =
            |rule: &Value, word: &String| rule.as_str().is_some_and(|rule| expanded(rule) == expanded(word));
        let matches = |rule: &Value| {
            rule["serverName"] == self.name()
                || rule["serverCommand"].as_array().is_some_and(|rule| {
                    rule.len() == words.len()
                        && rule.iter().zip(&words).all(|(rule, word)| is_same(rule, word))
                })
                || rule["serverUrl"].as_str().zip(url.as_deref()).is_some_and(|(pattern, url)| {
                    let (pattern, url) = (expanded(pattern), expanded(url));
                    // A pattern with no path stands for every path.
                    [format!("{}/*", pattern.trim_end_matches('/')), pattern]
                        .iter()
                        .any(|pattern| NamePattern::new(pattern).matches_in_any_case(&url))
                })
        };
        if settings["deniedMcpServers"].as_array().is_some_and(|rules| rules.iter().any(matches)) {
            return Some("it is refused by `deniedMcpServers`".into());
        }
        let allowed = settings["allowedMcpServers"].as_array()?;
        if allowed.iter().any(|rule| rule.get("serverName").is_none()) {
            return Some(
                "a wrapped entry would not match the commands and URLs of `allowedMcpServers`".into(),
            );
        }
        (!allowed.iter().any(matches)).then(|| "it is not among `allowedMcpServers`".into())
    }
}
