//! Command lines that a user or a client's settings hold, in the way of a system's shell.

#[derive(Clone, Copy, PartialEq)]
pub enum Shell {
    Posix,
    PowerShell,
}

/// PowerShell takes each of these for `'`.
const SINGLE_QUOTES: [char; 5] = ['\'', '‘', '’', '‚', '‛'];
/// What PowerShell acts on between double quotes.
const ACTIVE_IN_DOUBLE_QUOTES: [char; 6] = ['$', '`', '"', '“', '”', '„'];

impl Shell {
    /// The one in which clients run a hook here.
    pub const OF_THIS_SYSTEM: Self = if cfg!(windows) { Self::PowerShell } else { Self::Posix };

    pub fn quote(self, text: &str) -> Result<String, String> {
        match self {
            Self::Posix => shlex::try_quote(text).map(String::from).map_err(|error| error.to_string()),
            Self::PowerShell => {
                let doubled =
                    |c: char| std::iter::repeat_n(c, if SINGLE_QUOTES.contains(&c) { 2 } else { 1 });
                Ok(format!("'{}'", text.chars().flat_map(doubled).collect::<String>()))
            }
        }
    }

    /// On Windows the user may type it in cmd, which knows only double quotes. So those are used where they are safe.
    pub fn quote_for_typing(self, text: &str) -> Result<String, String> {
        match self {
            Self::PowerShell if !text.contains(ACTIVE_IN_DOUBLE_QUOTES) => Ok(format!("\"{text}\"")),
            _ => self.quote(text),
        }
    }

    /// `None` if a quote is never closed.
    pub fn split(self, line: &str) -> Option<Vec<String>> {
        match self {
            Self::Posix => shlex::split(line),
            Self::PowerShell => split_keeping_backslashes(line),
        }
    }
}

/// A word may start with a quote. Inside it, a doubled quote stands for itself.
fn split_keeping_backslashes(line: &str) -> Option<Vec<String>> {
    let (mut characters, mut words) = (line.chars().peekable(), Vec::new());
    while let Some(first) = characters.find(|c| !c.is_whitespace()) {
        let mut word = String::new();
        let closing: &[char] = match first {
            '"' => &['"'],
            '\'' => &SINGLE_QUOTES,
            _ => &[],
        };
        if closing.is_empty() {
            word.push(first);
        } else {
            loop {
                let c = characters.next()?;
                if closing.contains(&c) && characters.next_if_eq(&c).is_none() {
                    break;
                }
                word.push(c);
            }
        }
        word.extend(characters.by_ref().take_while(|c| !c.is_whitespace()));
        words.push(word);
    }
    Some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_windows_command_line_keeps_its_backslashes() {
        let split = |line| Shell::PowerShell.split(line);
        assert_eq!(split(r#""C:\Program Files\ed.exe" -w"#).unwrap(), [r"C:\Program Files\ed.exe", "-w"]);
        assert_eq!(split(r"  C:\Users\O'Brien\ed.exe  '' ").unwrap(), [r"C:\Users\O'Brien\ed.exe", ""]);
        assert_eq!(split("ed 'open"), None);
    }

    #[test]
    fn a_path_to_type_on_windows_is_in_double_quotes_unless_powershell_would_change_it() {
        let typed = |path| Shell::PowerShell.quote_for_typing(path).unwrap();
        assert_eq!(typed(r"C:\O'Brien\a b"), r#""C:\O'Brien\a b""#);
        for path in [r"C:\$(calc)", r"C:\a`n", r"C:\”; calc; “"] {
            assert_eq!(typed(path), format!("'{path}'"));
        }
    }

    #[test]
    fn a_quoted_word_is_read_back_as_it_was() {
        for shell in [Shell::Posix, Shell::PowerShell] {
            for word in [r"C:\Users\O'Brien\a b", "it’s $HOME; `x` \"y\"", "'"] {
                assert_eq!(shell.split(&shell.quote(word).unwrap()).unwrap(), [word]);
            }
        }
    }
}
