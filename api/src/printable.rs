//! Names come from hosts and users, and must not steer a terminal or forge a line.

/// With control characters, and those that reorder text, spelled as Rust's escapes.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let steers = matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        match c.is_control() || steers {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    shown
}

/// Likewise, but its lines stay lines.
pub fn printable_lines(text: &str) -> String {
    text.split('\n').map(printable).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_steers_is_escaped() {
        assert_eq!(
            printable("é<b>\"\\\x1b[2J\n\u{9b}\u{202e}"),
            r#"é<b>"\\u{1b}[2J\n\u{9b}\u{202e}"#
        );
        assert_eq!(printable_lines("a\r\nb"), "a\\r\nb");
    }
}
