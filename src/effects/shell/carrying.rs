//! Copying and moving. No command that passes may put a link, or a protected name, in a new place:
//! the paths of later commands are judged by the links that are there now.

use std::path::Path;

use super::arguments::Argument;
use super::reader::{Places, Reader};
use crate::effects::effect::Access;
use crate::effects::paths::{Entry, Location};
use crate::effects::programs::Role;

impl Reader<'_> {
    pub fn carry(&mut self, arguments: &[Argument<'_>], places: &Places) {
        let with_role = |wanted: fn(Role) -> bool| {
            arguments.iter().filter(move |argument| wanted(argument.role) && argument.value.has_value())
        };
        let sources: Vec<_> = with_role(|role| matches!(role, Role::Copy | Role::Move)).collect();
        let targets: Vec<_> = with_role(|role| role == Role::Target).collect();
        for source in &sources {
            let path = source.value.text.as_str();
            let access = if source.role == Role::Move { Access::Replace } else { Access::Search };
            let found = self.locate_now(path, places);
            self.touch(access, path, places, Some(&source.source), None);
            for location in &found {
                if let Err(why) = self.may_carry(location) {
                    self.unknown(why, path);
                }
            }
            let is_file = found.iter().all(|location| location.found == Entry::File);
            let is_folder = found.iter().any(|location| location.found == Entry::Folder);
            for target in &targets {
                let destinations = self.destinations(path, &target.value.text, places);
                // A shell that is at work in a folder would find another one above it.
                let parents = |found: &[Location]| {
                    found.iter().map(|own| own.entry.with_file_name("")).collect::<Vec<_>>()
                };
                if is_folder
                    && source.role == Role::Move
                    && parents(&found) != parents(&self.locate(&destinations[0], places))
                {
                    self.unknown("moves a folder into another", path);
                }
                for destination in destinations {
                    let is_taken =
                        self.locate(&destination, places).iter().any(|found| found.found == Entry::Folder);
                    if is_taken || (is_folder && path.ends_with(['/', '.']) && source.role == Role::Copy) {
                        self.unknown("merges a folder into another", &destination);
                    }

                    self.touch(
                        if is_file { Access::Write } else { Access::Replace },
                        &destination,
                        places,
                        None,
                        None,
                    );
                }
            }
        }
    }

    /// What the command itself has removed or replaced could be anything by now, like what is missing.
    fn locate_now(&mut self, path: &str, places: &Places) -> Vec<Location> {
        let mut found = self.locate(path, places);
        for location in &mut found {
            if self.removed.iter().any(|removed| location.entry.starts_with(removed)) {
                location.found = Entry::Missing;
            }
        }
        found
    }

    /// Where a source may end up. A target that is missing now may be a folder by then.
    fn destinations(&mut self, source: &str, target: &str, places: &Places) -> Vec<String> {
        let name = source.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
        let (inside, found) = (format!("{target}/{name}"), self.locate_now(target, places));
        if found.iter().all(|location| location.found == Entry::Folder) {
            vec![inside]
        } else if found.iter().all(|location| location.found == Entry::File) {
            vec![target.to_owned()]
        } else {
            vec![target.to_owned(), inside]
        }
    }

    fn may_carry(&self, source: &Location) -> Result<(), &'static str> {
        let (protected, project) = (&self.around.ground.protected, self.around.folders.project.as_deref());
        let is_special = |path: &Path, entry| {
            entry == Entry::Link || protected.of_path(path, Access::Write, project).is_some()
        };
        let is_link = source.entry != source.target;
        if is_link || (source.found == Entry::Folder && self.around.has_within(&source.target, is_special)?) {
            return Err("moves or copies a link, or a folder that holds one or a protected file");
        }
        Ok(())
    }

    /// For a program that follows the links in a folder.
    pub fn refuse_links(&mut self, path: &str, places: &Places) {
        for location in self.locate(path, places).iter().filter(|location| location.found == Entry::Folder) {
            match self.around.has_within(&location.target, |_, entry| entry == Entry::Link) {
                Ok(false) => {}
                Ok(true) => self.unknown("follows the links in a folder", path),
                Err(why) => self.unknown(why, path),
            }
        }
    }
}
