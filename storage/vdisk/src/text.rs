//! Text as people save it. Every file that a user writes for the daemon is read here.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// No message has any of the text, which may be a secret.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error("it is too long: the limit is {max_bytes} bytes")]
    TooLong { max_bytes: u64 },
    #[error("line {line} is not UTF-8 or UTF-16 text: save it as UTF-8")]
    NotText { line: usize },
}

/// Takes UTF-8 and UTF-16, with or without a byte-order mark. Each line of the result ends in LF.
pub fn read(source: impl Read, max_bytes: u64) -> Result<String, TextError> {
    let mut bytes = Vec::new();
    if source.take(max_bytes + 1).read_to_end(&mut bytes)? as u64 > max_bytes {
        return Err(TextError::TooLong { max_bytes });
    }
    let (text, _, is_malformed) = unmarked_encoding(&bytes).decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // A NUL gives away binary data and UTF-32, both of which may decode.
    match text.find(|it| it == '\0' || is_malformed && it == char::REPLACEMENT_CHARACTER) {
        Some(offset) => Err(TextError::NotText { line: line_at(&text, offset) }),
        None => Ok(text),
    }
}

/// The number, from 1, of the line that has the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// A byte-order mark overrides this. UTF-16 without one, which the manual allows, shows in the zero
/// half of a first character that is ASCII.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..0x80, 0, ..] => UTF_16LE,
        [0, 1..0x80, ..] => UTF_16BE,
        _ => UTF_8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_the_same_however_an_editor_saved_it() {
        for text in ["a\nö\n", "a\r\nö\r\n", "a\rö\r", "\u{feff}a\r\nö\n"] {
            let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(read(bytes, 100).unwrap(), "a\nö\n", "{bytes:?}");
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        let (latin, utf32, odd) = (b"a\r\ncaf\xe9\n", b"\xff\xfe\0\0a\0\0\0", b"\xff\xfe\n\0a");
        for (bytes, expected) in [(&latin[..], 2), (utf32, 1), (odd, 2)] {
            assert!(
                matches!(read(bytes, 100), Err(TextError::NotText { line }) if line == expected)
            );
        }
    }
}
