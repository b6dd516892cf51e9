//! Whether the user or an administrator has refused a server.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use serde_json::Value;

use super::entry::{Connection, Entry};
use super::file::{ClientFile, at};
use super::{places, variables};
use crate::clients::{KnownClient, Scope, Switch, Trust};
use crate::policy::NamePattern;

/// Each but `On` says why.
pub enum Standing {
    On,
    /// A user-wide server that this project does without. It is wrapped, and not started.
    OffHere(String),
    /// It is neither wrapped nor started.
    Off(String),
}

impl Entry {
    pub fn standing(&self) -> Standing {
        let mut refusals = Vec::new();
        let layers = self.layers();
        let last_word = layers.iter().rev().find_map(|layer| Some((layer, layer.is_enabled()?)));
        if let Some((layer, false)) = last_word {
            let scope = if self.is_enabled() == Some(false) { self.scope } else { Scope::Project };
            refusals.push((scope, layer.why_disabled()));
        }
        for client in &self.clients {
            refusals.extend(self.refusals_in(client));
            if self.trust_of(client) == Some(false) && self.scope == Scope::Project {
                refusals.push((
                    Scope::Project,
                    format!("you have told {} not to trust this folder", client.title),
                ));
            }
        }
        let holds_everywhere = |scope: &Scope| *scope != Scope::Project || self.scope == Scope::Project;
        match refusals.iter().position(|(scope, _)| holds_everywhere(scope)) {
            Some(index) => Standing::Off(refusals.swap_remove(index).1),
            None => refusals.pop().map_or(Standing::On, |(_, why)| Standing::OffHere(why)),
        }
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
    fn refusals_in(&self, client: &KnownClient) -> Vec<(Scope, String)> {
        let mut refusals = Vec::new();
        for (switch, sources) in client.setup.switches {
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
            for (path, scope) in files {
                refusals.extend(self.refusal_in_file(switch, &path, scope));
            }
        }
        refusals
    }

    fn refusal_in_file(&self, switch: &Switch, path: &Path, scope: Scope) -> Option<(Scope, String)> {
        let shown = places::short(path);
        let read;
        let content = if path == self.path() {
            &self.found.file.content
        } else {
            read = ClientFile::read(path);
            let Ok(file) = &read else {
                return Some((Scope::User, format!("{shown} may refuse it, and cannot be read")));
            };
            &file.content
        };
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
            Connection::Gate { wrap, .. } => (wrap.command, None),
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

    /// What the user has told the client about this entry's folder, if anything.
    pub fn trust_of(&self, client: &KnownClient) -> Option<bool> {
        let ((kind, source), folder) = (client.setup.trust.as_ref()?, self.launch_folder());
        let record = ClientFile::read(&places::existing(source.path, &folder).pop()?.path).ok()?.content;
        let key = |folder: &Path| folder.to_string_lossy().into_owned();
        match kind {
            Trust::Levels => places::within_repository(&folder).iter().rev().find_map(|folder| {
                Some(record["projects"][key(folder)]["trust_level"].as_str()? == "trusted")
            }),
            Trust::List => {
                let listed = record["trustedFolders"].as_array()?.iter().filter_map(Value::as_str);
                listed.into_iter().any(|trusted| folder.starts_with(trusted)).then_some(true)
            }
            Trust::Verdicts => {
                let rules = record.as_object()?.iter().filter_map(|(path, verdict)| {
                    let path = PathBuf::from(path);
                    let reach = if verdict == "TRUST_PARENT" { path.parent()? } else { &path };
                    folder.starts_with(reach).then(|| (path.as_os_str().len(), verdict != "DO_NOT_TRUST"))
                });
                rules.max().map(|(_, is_trusted)| is_trusted)
            }
        }
    }
}
