//! The spellings of a path that mean something else on Windows than they seem to.

use std::path::Path;

const DEVICES: [&str; 6] = ["con", "prn", "aux", "nul", "conin$", "conout$"];
const NUMBERED_DEVICES: [&str; 2] = ["com", "lpt"];
const SEPARATORS: [char; 2] = ['\\', '/'];

/// Whether every program takes it for the same file: `C:\a`, `C:/a`, `\\server\share\a` or a relative path.
pub fn has_one_meaning(text: &str) -> bool {
    let names = match text.as_bytes() {
        [drive, b':', b'\\' | b'/', ..] if drive.is_ascii_alphabetic() => &text[3..],
        // `\\.\` and `\\?\` lead to devices, and past the rules for names.
        [b'\\', b'\\', b'.' | b'?' | b'\\' | b'/', ..] => return false,
        [b'\\', b'\\', ..] => &text[2..],
        // The current drive for some programs, and their own root for Git Bash and WSL.
        [b'\\' | b'/', ..] => return false,
        _ => text,
    };
    names.split(SEPARATORS).all(|name| matches!(name, "." | "..") || is_plain_name(name))
}

/// Windows drops a dot or a space at a name's end, and after a colon comes one of the file's streams.
fn is_plain_name(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or(name).trim_end().to_lowercase();
    let is_number = |rest: &str| rest.chars().count() == 1 && rest.starts_with(char::is_numeric);
    !(name.ends_with(['.', ' '])
        || name.contains([':', '<', '>', '"', '|'])
        || DEVICES.contains(&stem.as_str())
        || NUMBERED_DEVICES.iter().any(|device| stem.strip_prefix(device).is_some_and(is_number)))
}

/// The server and the share that a path on the network starts with.
pub fn share_of(path: &Path) -> Option<Vec<String>> {
    Some(path.to_str()?.strip_prefix(r"\\")?.split(SEPARATORS).take(2).map(str::to_lowercase).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_spellings_that_every_program_reads_alike_have_one_meaning() {
        let plain = r"C:\a\b.txt|c:/a/b|a\..\b|.\a|.env|C:\|\\nas\team\a|console.log|com10|a\\b|PROGRA~1\a";
        for path in plain.split('|') {
            assert!(has_one_meaning(path), "{path}");
        }
        let odd = r"C:a|C:|\a|/c/a|//nas/a|\\?\C:\a|\\.\pipe\a|\??\C:\a|.env.|.git \config|a\...\b|.env::$DATA|a:b|NUL|a\con.txt|COM1|lpt².x|nul .txt|file:///C:/a|a<";
        for path in odd.split('|') {
            assert!(!has_one_meaning(path), "{path}");
        }
    }
}
