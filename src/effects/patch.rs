//! Reads the patches of the tool `apply_patch`: which files one names, and what it does to each.

const BEGIN: &str = "*** Begin Patch";
const END: &str = "*** End Patch";
pub const END_OF_FILE: &str = "*** End of File";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Add,
    Update,
    Delete,
    /// The file of the section before is moved here, and changed by this section's lines.
    MoveTo,
}

const HEADINGS: [(&str, Operation); 4] = [
    ("*** Add File:", Operation::Add),
    ("*** Update File:", Operation::Update),
    ("*** Delete File:", Operation::Delete),
    ("*** Move to:", Operation::MoveTo),
];

#[derive(Debug, PartialEq)]
pub struct Section<'a> {
    pub operation: Operation,
    pub path: &'a str,
    pub lines: Vec<&'a str>,
}

/// Clients are lenient about white space, so whatever one could take for a heading counts as one.
pub fn read(patch: &str) -> Result<Vec<Section<'_>>, &'static str> {
    let mut sections = Vec::<Section<'_>>::new();
    for line in patch.lines() {
        let bare = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let heading =
            HEADINGS.iter().find_map(|(start, operation)| Some((*operation, bare.strip_prefix(start)?)));
        match (heading, sections.last_mut()) {
            (Some((operation, path)), _) => {
                sections.push(Section { operation, path: path.trim(), lines: Vec::new() })
            }
            _ if line.trim_end() == BEGIN || line.trim_end() == END => {}
            _ if line.starts_with("***") && bare != END_OF_FILE => {
                return Err("has a heading that the gate does not know");
            }
            (None, None) if bare.starts_with("***") && bare != BEGIN => {
                return Err("has a heading that the gate does not know");
            }
            (None, Some(section)) => section.lines.push(line),
            (None, None) => {}
        }
    }
    if sections.is_empty() { Err("names no file") } else { Ok(sections) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_path_that_a_client_could_find_is_found() {
        let patch = " *** Begin Patch\r\nnote\n\u{feff}*** Add File: a b\r\n+*** Add File: text\n  *** Delete File: ../c \n\
                     *** Update File: d\n*** Move to: /e\n@@\n ***bold***\n*** End of File\n*** End Patch\n\
                     *** Add File: late";
        let paths: Vec<_> = read(patch).unwrap().iter().map(|section| section.path).collect();
        assert_eq!(paths, ["a b", "../c", "d", "/e", "late"]);
        for odd in ["", "--- a\n+++ b", "*** Add File: a\n*** Copy to: b", " *** Root: /\n*** Add File: a"] {
            assert!(read(odd).is_err(), "{odd}");
        }
    }
}
