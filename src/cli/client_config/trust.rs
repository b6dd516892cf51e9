//! Whether the user trusts a project's own config.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::entry::Entry;
use super::file::ClientFile;
use super::places;
use crate::clients::{KnownClient, Scope, Trust};

#[derive(Clone, Copy, PartialEq)]
pub enum Trusted {
    Yes,
    Refused,
    /// Other folders are.
    NotYet,
    /// The client trusts no folder at all, so its record says nothing.
    Unknown,
}

/// Each folder on record, with whether it is trusted.
fn verdicts(kind: &Trust, record: &Value) -> Vec<(PathBuf, bool)> {
    let projects = record["projects"].as_object().into_iter().flatten();
    match kind {
        Trust::Levels => projects
            .filter_map(|(folder, project)| {
                Some((folder.into(), project["trust_level"].as_str()? == "trusted"))
            })
            .collect(),
        Trust::Dialogs => projects
            .filter(|(_, project)| project["hasTrustDialogAccepted"] == true)
            .map(|(folder, _)| (folder.into(), true))
            .collect(),
        Trust::List => {
            let listed = record["trustedFolders"].as_array().into_iter().flatten();
            listed.filter_map(|folder| Some((folder.as_str()?.into(), true))).collect()
        }
        Trust::Verdicts { .. } => {
            let verdict = |(folder, verdict): (&String, &Value)| {
                let reach = Path::new(folder).ancestors().nth(usize::from(verdict == "TRUST_PARENT"))?;
                Some((reach.to_owned(), verdict != "DO_NOT_TRUST"))
            };
            record.as_object().into_iter().flatten().filter_map(verdict).collect()
        }
    }
}

impl Entry {
    /// `Yes` for a file of the user's own, and for a client that asks for no trust.
    pub fn trust_in(&self, client: &KnownClient) -> Trusted {
        let Some((kind, source)) = &client.setup.trust else { return Trusted::Yes };
        if self.found.scope != Scope::Project {
            return Trusted::Yes;
        }
        if matches!(kind, Trust::Verdicts { variable } if std::env::var(variable).is_ok_and(|value| value == "true"))
        {
            return Trusted::Yes;
        }
        let folder = self.launch_folder();
        let record = places::existing(source.path, &folder)
            .pop()
            .and_then(|place| ClientFile::read_once(&place.path).ok());
        let verdicts = record.map(|record| verdicts(kind, &record.content)).unwrap_or_default();
        let repository = places::within_repository(&folder);
        let reaches = |known: &PathBuf| match kind {
            Trust::Levels => repository.contains(known),
            _ => folder.starts_with(known),
        };
        match verdicts
            .iter()
            .filter(|(known, _)| reaches(known))
            .max_by_key(|(known, _)| known.components().count())
        {
            Some((_, true)) => Trusted::Yes,
            Some((_, false)) => Trusted::Refused,
            None if verdicts.iter().any(|(_, is_trusted)| *is_trusted) => Trusted::NotYet,
            None => Trusted::Unknown,
        }
    }
}
