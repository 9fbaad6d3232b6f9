//! Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.

use anyhow::{Result, bail};

/// The text, with no byte-order mark and with `\n` ending each line.
pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => bail!("line 1: it is not UTF-8 or UTF-16 text: save it as UTF-8"),
        // Without a mark, UTF-16 shows by its first character, which in TOML is ASCII.
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    let tidy = |text: String| text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.map(tidy).map_err(tidy) {
        Ok(text) => Ok(text),
        Err(start) => bail!("line {}: it is not UTF-8 or UTF-16 text: save it as UTF-8", line_at(&start, start.len())),
    }
}

/// The number of the line that holds the byte at `offset`.
pub(super) fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
}

/// Says which character of a line looks like a space, a quote or nothing, and is another: word processors and web
/// pages put those in. A comment may have any.
pub(super) fn lookalike_in(line: &str) -> Option<String> {
    const SPACE: &str = "type a plain space instead, or remove it";
    let mut is_quoted = false;
    let is_setting = |character: &char| {
        is_quoted ^= matches!(character, '"' | '\'');
        is_quoted || *character != '#'
    };
    line.chars().take_while(is_setting).enumerate().find_map(|(index, character)| {
        let (name, remedy) = match character {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", SPACE),
            _ if character.is_whitespace() && !character.is_ascii() => ("a Unicode space", SPACE),
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => ("an invisible character", "remove it"),
            '\u{2018}'..='\u{201f}' => ("a typographic quote", "type \" instead"),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type - instead"),
            '\u{300}'..='\u{36f}' => ("a combining accent", "type the letter and its accent as one character"),
            _ => return None,
        };
        Some(format!("column {} has {name} (U+{:04X}): {remedy}", index + 1, u32::from(character)))
    })
}

/// The whole text, or as the error what comes before the first fault.
type Decoded = std::result::Result<String, String>;

fn utf8(bytes: &[u8]) -> Decoded {
    let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    if text.len() == bytes.len() { Ok(text.to_owned()) } else { Err(text.to_owned()) }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Decoded {
    let (pairs, _) = bytes.as_chunks();
    let text: String = char::decode_utf16(pairs.iter().copied().map(unit)).map_while(Result::ok).collect();
    if text.encode_utf16().count() * 2 == bytes.len() { Ok(text) } else { Err(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_saved_form_gives_the_same_text() {
        let clean = "# 기밀 𝄞\nnetwork = 2\n";
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", clean.replace('\n', ending));
                let wide = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
                for bytes in [saved.as_bytes(), &wide(u16::to_le_bytes), &wide(u16::to_be_bytes)] {
                    assert_eq!(decode(bytes).unwrap(), clean);
                }
            }
        }
    }

    #[test]
    fn another_encoding_is_reported_with_its_line() {
        for bytes in [&b"a\r\n# caf\xe9\n"[..], b"a\0\n\0\0\xd8a\0", b"a\0\n\0b"] {
            assert!(decode(bytes).unwrap_err().to_string().starts_with("line 2: "));
        }
    }
}
