//! A file of `NAME=value` lines, read as editors read one. The `dotenvy` crate would expand the
//! `$word` in a password.

use std::path::Path;

use super::{Diagnostic, TextFile};

pub fn read(path: &Path) -> Result<Vec<(String, String)>, Diagnostic> {
    let text = TextFile::read(path)?.text.replace("\r\n", "\n").replace('\r', "\n");
    // The line itself may hold a secret, so only its number is given.
    parse(&text).map_err(|(line, cause)| {
        Diagnostic::new(format!("{}:{line}", path.display()), cause)
            .help("write NAME=value, or NAME=\"value\"")
    })
}

fn parse(text: &str) -> Result<Vec<(String, String)>, (usize, &'static str)> {
    let (mut lines, mut pairs) = (text.lines().zip(1..), Vec::new());
    while let Some((line, number)) = lines.next() {
        let line = line.trim_start();
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let is_name =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
        let pair = line
            .strip_prefix("export ")
            .unwrap_or(line)
            .split_once('=')
            .filter(|(name, _)| is_name(name.trim()));
        let (name, written) = pair.ok_or((number, "this line has no variable's name before a `=`"))?;
        let value = match written.trim_start().chars().next() {
            Some(quote @ ('"' | '\'')) => {
                let mut quoted = written.trim_start()[1..].to_owned();
                let is_end = |quoted: &str, at: usize| {
                    matches!(quoted[at + 1..].trim_start().chars().next(), None | Some('#'))
                };
                loop {
                    match quoted.match_indices(quote).find(|(at, _)| is_end(&quoted, *at)) {
                        Some((end, _)) if quote == '"' => {
                            break quoted[..end].replace("\\n", "\n").replace("\\\"", "\"");
                        }
                        Some((end, _)) => break quoted[..end].to_owned(),
                        None => {
                            quoted += &format!(
                                "\n{}",
                                lines.next().ok_or((number, "this quote is never closed"))?.0
                            )
                        }
                    }
                }
            }
            _ => written.split(" #").next().unwrap_or_default().trim().to_owned(),
        };
        pairs.push((name.trim().to_owned(), value));
    }
    Ok(pairs)
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn values_arrive_as_they_were_written() {
        let text = "# note\n\nA=pa$word#1\nexport B = two words # note\nC=C:\\new\\tmp\nD=\"x\\ny\" # note\n\
                    E='a\n#b\\n'\nF=";
        let values: Vec<_> = parse(text).unwrap().into_iter().map(|(_, value)| value).collect();
        assert_eq!(values, ["pa$word#1", "two words", "C:\\new\\tmp", "x\ny", "a\n#b\\n", ""]);
    }

    #[test]
    fn a_fault_has_its_line() {
        assert_eq!(
            [parse("A=1\n\nsecret").unwrap_err().0, parse("A=1\nB=\"open\nC=3").unwrap_err().0],
            [3, 2]
        );
    }
}
