//! One line: a record, then the hash of the previous line's hash and of this line's bytes so far.

use std::fmt;

const BEFORE_HASH: &[u8] = b",\"hash\":\"";
const AFTER_HASH: &[u8] = b"\"}\n";
const DIGITS: usize = 32;
/// The length of all that follows a line's body.
pub const TAIL: usize = BEFORE_HASH.len() + DIGITS + AFTER_HASH.len();

/// A link of the chain, in hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link([u8; DIGITS]);

impl Link {
    /// What the first line is chained to.
    pub const FIRST: Link = Link([b'0'; DIGITS]);

    /// The link that follows this one, for a line with this body.
    pub fn next(&self, body: &[u8]) -> Link {
        let hash = blake3::Hasher::new().update(&self.0).update(body).finalize().to_hex();
        Link(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

impl fmt::Display for Link {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}

/// Adds to `out` the line that follows `previous`. `body` is a JSON object less its closing brace.
pub fn write(out: &mut Vec<u8>, previous: Link, body: &[u8]) -> Link {
    let link = previous.next(body);
    for part in [body, BEFORE_HASH, &link.0, AFTER_HASH] {
        out.extend_from_slice(part);
    }
    link
}

/// A whole line's body, and the link that it states.
pub fn split(line: &[u8]) -> Option<(&[u8], Link)> {
    let (body, tail) = line.split_at(line.len().checked_sub(TAIL)?);
    let digits = tail.strip_prefix(BEFORE_HASH)?.strip_suffix(AFTER_HASH)?;
    Some((body, Link(digits.try_into().ok()?)))
}
