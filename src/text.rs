//! Names and command lines: bytes that users chose, kept whole and shown only as text.

use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// In JSON, this character and two hexadecimal digits stand for one byte that is not UTF-8.
const ESCAPE: char = char::REPLACEMENT_CHARACTER;

/// Any bytes. JSON holds them without loss; `Display` escapes whatever a terminal would act on.
#[derive(Clone, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Text(Box<[u8]>);

impl Text {
    pub fn new(bytes: impl AsRef<[u8]>) -> Text {
        Text(bytes.as_ref().into())
    }

    pub fn of(name: impl AsRef<OsStr>) -> Text {
        Text::new(name.as_ref().as_bytes())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    fn encode(&self) -> String {
        let escaped = |bytes: &[u8]| -> String { bytes.iter().map(|byte| format!("{ESCAPE}{byte:02x}")).collect() };
        let own_bytes = escaped(ESCAPE.to_string().as_bytes());
        self.0
            .utf8_chunks()
            .map(|chunk| chunk.valid().replace(ESCAPE, &own_bytes) + &escaped(chunk.invalid()))
            .collect()
    }

    fn decode(text: String) -> Option<Text> {
        if !text.contains(ESCAPE) {
            return Some(Text(text.into_bytes().into()));
        }
        let mut parts = text.split(ESCAPE);
        let mut bytes = parts.next()?.as_bytes().to_vec();
        for part in parts {
            let (digits, rest) = part.split_at_checked(2)?;
            bytes.push(u8::from_str_radix(digits, 16).ok()?);
            bytes.extend_from_slice(rest.as_bytes());
        }
        Some(Text(bytes.into()))
    }
}

/// Control characters, line separators, and the marks that reorder text on the screen.
fn acts_on_a_screen(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl fmt::Display for Text {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if acts_on_a_screen(character) {
                    write!(out, "{}", character.escape_default())?;
                } else {
                    out.write_char(character)?;
                }
            }
            write!(out, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

impl fmt::Debug for Text {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{self}\"")
    }
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(&self.0) {
            Ok(plain) if !plain.contains(ESCAPE) => serializer.serialize_str(plain),
            _ => serializer.serialize_str(&self.encode()),
        }
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Text, D::Error> {
        Text::decode(String::deserialize(deserializer)?).ok_or_else(|| serde::de::Error::custom("a broken byte escape"))
    }
}

/// Stores a type in JSON as its `Display` and `FromStr` have it.
macro_rules! serde_as_string {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_string;

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::label::tests::seeded())]

        #[test]
        fn json_keeps_every_byte_and_the_screen_gets_no_control(before: Vec<u8>, after: Vec<u8>) {
            let text = Text::new([&before[..], "\u{fffd}41".as_bytes(), &after].concat());
            let json = serde_json::to_string(&text).unwrap();
            prop_assert_eq!(&serde_json::from_str::<Text>(&json).unwrap(), &text);
            prop_assert!(!text.to_string().chars().any(char::is_control));
        }
    }

    #[test]
    fn ordinary_names_are_shown_as_they_are() {
        assert_eq!(Text::new("한글 a\\b").to_string(), "한글 a\\b");
        assert_eq!(Text::new(b"a\n\x1b\xff").to_string(), "a\\n\\u{1b}\\xff");
    }
}
