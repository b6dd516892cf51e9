//! Assignments. A variable can make a harmless program load or run anything, so only listed ones pass.

use super::reader::{Certainty, Places, Reader, Word};
use super::syntax::is_name_character;
use crate::effects::effect::{Access, Deed, Effect};

const HARMLESS: &str = "LANGUAGE LC_COLLATE TZ TERM NO_COLOR FORCE_COLOR CI DEBUG RUST_LOG RUST_BACKTRACE
    CARGO_TERM_COLOR NODE_ENV RAILS_ENV CGO_ENABLED GOOS GOARCH PYTHONUNBUFFERED PYTHONDONTWRITEBYTECODE
    PYTHONHASHSEED PYTHONIOENCODING PYTHONUTF8 PYTHONWARNINGS DJANGO_SETTINGS_MODULE MPLBACKEND
    OMP_NUM_THREADS";
/// Lists of folders from which the project's code is loaded.
const SEARCH_PATHS: [&str; 2] = ["PYTHONPATH", "NODE_PATH"];
/// Names in lower case are the script's own, but for those that configure a program, and zsh's.
const CONFIGURING: [&str; 2] = ["proxy", "config"];
const OF_ZSH: &str =
    "path cdpath fpath manpath mailpath module_path fignore psvar watch prompt histchars argv status
    pipestatus reply match mbegin mend signals options commands functions aliases builtins parameters";

fn is_harmless(name: &str, value: &str) -> bool {
    match name {
        "PAGER" | "GIT_PAGER" | "GH_PAGER" => value == "cat",
        // zsh takes anything else for arithmetic, which can run commands.
        "COLUMNS" | "LINES" => value.bytes().all(|byte| byte.is_ascii_digit()),
        // In an encoding such as GBK, a backslash can be half of a character, and then quotes nothing.
        "LANG" | "LC_ALL" | "LC_CTYPE" => is_ascii_or_utf8(value),
        _ => HARMLESS.split_whitespace().any(|harmless| harmless == name),
    }
}

/// Only a plain name counts. With a `/`, `@` or `;` before it, the ending does not say what the encoding is.
fn is_ascii_or_utf8(locale: &str) -> bool {
    let Some((name, encoding)) = locale.split_once('.') else { return ["C", "POSIX"].contains(&locale) };
    name.chars().all(is_name_character) && ["utf-8", "utf8"].contains(&encoding.to_ascii_lowercase().as_str())
}

impl Reader<'_> {
    /// Whether a name is free for the command's own use. A loop's variable is not.
    pub fn may_set(&self, name: &str) -> bool {
        name.starts_with(|c: char| c.is_ascii_lowercase())
            && !OF_ZSH.split_whitespace().any(|special| special == name)
            && name.chars().all(|c| is_name_character(c) && !c.is_ascii_uppercase())
            && !CONFIGURING.iter().any(|part| name.contains(part))
            && self.variables.get(name).is_none_or(Option::is_none)
    }

    /// For a part that may not run, or not in this shell. After it, a name that it sets may still have the value from
    /// the environment.
    pub fn in_scope<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.variables.clone();
        let result = read(self);
        self.variables.retain(|name, _| before.contains_key(name));
        result
    }

    /// `NAME=value`, which is never split into several words.
    pub fn expand_assignment(&mut self, written: &str, places: &Places) -> Word {
        self.note(written);
        match &self.expand(written, places)[..] {
            [word] if word.certainty == Certainty::Known => word.clone(),
            _ => Word { text: written.to_owned(), certainty: Certainty::Opaque },
        }
    }

    /// `is_exported` if a program gets the variable.
    pub fn assign(&mut self, word: &Word, is_exported: bool, places: &Places) {
        let (name, value) = word.text.split_once('=').unwrap_or_default();
        if word.certainty == Certainty::Known && SEARCH_PATHS.contains(&name) {
            for folder in value.split(':') {
                self.touch(Access::List, folder, places, Some(&word.text), None);
            }
        } else if !is_exported && self.may_set(name) {
            self.variables.insert(name.to_owned(), None);
        } else if word.certainty != Certainty::Known {
            self.unknown("sets a variable to a value that is not known", name);
        } else if !is_harmless(name, value) {
            self.add(Effect::caused(
                Deed::Unknown,
                "sets a variable that could change what programs do",
                &word.text,
            ));
        }
    }
}
