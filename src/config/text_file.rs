//! The one place that turns a file, as people save it, into text.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Diagnostic, Size};

const TOO_LARGE: &str = "larger than the limit";
const LIMIT_VARIABLE: &str = "COUNTERSIGN_MAX_CONFIG_SIZE";

/// A file's text, with what it takes to write it back the same way.
pub struct TextFile {
    pub text: String,
    encoding: &'static Encoding,
    bom: Vec<u8>,
}

impl TextFile {
    /// Reads a file of at most 1 MiB. The limit is an environment variable, since it cannot be in the file.
    pub fn read(path: &Path) -> Result<Self, Diagnostic> {
        let limit = match std::env::var(LIMIT_VARIABLE) {
            Ok(size) => size.parse::<Size>().map_err(|error| Diagnostic::new(LIMIT_VARIABLE, error))?,
            Err(_) => Size(1 << 20),
        };
        Self::read_up_to(path, limit).map_err(|error| match error.help {
            None if error.message.starts_with(TOO_LARGE) => {
                error.help(format!("set {LIMIT_VARIABLE} to allow more"))
            }
            _ => error,
        })
    }

    /// For a file that does not exist yet.
    pub fn empty() -> Self {
        Self { text: String::new(), encoding: UTF_8, bom: Vec::new() }
    }

    pub fn read_up_to(path: &Path, limit: Size) -> Result<Self, Diagnostic> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(limit.0 as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| Diagnostic::new(path.display(), format!("cannot read it: {error}")))?;
        if bytes.len() > limit.0 {
            return Err(Diagnostic::new(path.display(), format!("{TOO_LARGE} of {limit}")));
        }
        Self::decode(&bytes, path)
    }

    fn decode(bytes: &[u8], path: &Path) -> Result<Self, Diagnostic> {
        // Without a mark, UTF-16 shows itself by the zero byte of its first, ASCII character.
        let (encoding, start) = Encoding::for_bom(bytes).unwrap_or(match bytes {
            [0, 1..=255, ..] => (UTF_16BE, 0),
            [1..=255, 0, ..] => (UTF_16LE, 0),
            _ => (UTF_8, 0),
        });
        let (text, malformed) = encoding.decode_without_bom_handling(&bytes[start..]);
        if let Some(position) = text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
            let line = text[..position].matches('\n').count() + 1;
            let error = Diagnostic::new(
                format!("{}:{line}", path.display()),
                format!("this line is not valid {}", encoding.name()),
            );
            return Err(error.help(
                "save the file as UTF-8; a legacy code page such as Windows-1252 cannot be recognised safely",
            ));
        }
        Ok(Self {
            text: text.trim_start_matches('\u{feff}').to_owned(),
            encoding,
            bom: bytes[..start].to_vec(),
        })
    }

    pub fn is_utf8(&self) -> bool {
        self.encoding == UTF_8
    }

    pub fn has_byte_order_mark(&self) -> bool {
        !self.bom.is_empty()
    }

    /// `text` in this file's encoding.
    pub fn encode(&self, text: &str) -> Vec<u8> {
        let units = |to_bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to_bytes).collect();
        let body = match self.encoding {
            encoding if encoding == UTF_16LE => units(u16::to_le_bytes),
            encoding if encoding == UTF_16BE => units(u16::to_be_bytes),
            _ => text.as_bytes().to_vec(),
        };
        [self.bom.clone(), body].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_form_reads_alike_and_is_written_back_as_it_was() {
        let text = "name: Zoë 東京\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked = [
            [b"\xef\xbb\xbf", text.as_bytes()].concat(),
            [b"\xff\xfe", &little[..]].concat(),
            [b"\xfe\xff", &big[..]].concat(),
        ];
        for bytes in marked.into_iter().chain([text.into(), little, big]) {
            let file = TextFile::decode(&bytes, Path::new("f")).unwrap();
            assert_eq!(file.text, text);
            assert_eq!(file.encode(text), bytes);
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = TextFile::decode(b"a: 1\nname: Zo\xeb\n", Path::new("f")).err().unwrap();
        assert_eq!(error.headline(), "f:2: this line is not valid UTF-8");
    }
}
