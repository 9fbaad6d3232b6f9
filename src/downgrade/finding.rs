//! Why the second look holds an object for review.

use std::fmt;

use crate::text::Text;

/// A finding names its source, and never quotes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finding {
    /// It is byte for byte this high file.
    Bytes(Text),
    /// It holds a long line of this high file.
    Line(Text),
    /// It holds the name of this high object.
    Name(Text),
    /// Its own name occurs in this high file.
    NamedAfter(Text),
    /// This held file flowed into it.
    MadeFrom(Text),
    /// It is under this held directory.
    Under(Text),
    /// It could not be read, for this reason.
    Unreadable(String),
}

impl fmt::Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Finding::Bytes(source) => write!(out, "it has the same bytes as {source}"),
            Finding::Line(source) => write!(out, "it holds a line of {source}"),
            Finding::Name(source) => write!(out, "it holds the name of {source}, whose directory was listed"),
            Finding::NamedAfter(source) => {
                write!(out, "its name occurs in {source}, which had reached the process that named it")
            }
            Finding::MadeFrom(held) => write!(out, "it was made from {held}, which is held too"),
            Finding::Under(held) => write!(out, "it is in {held}, which is held too"),
            Finding::Unreadable(why) => write!(out, "it could not be examined: {why}"),
        }
    }
}
