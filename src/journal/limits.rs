//! Size limits. Users choose command lines, paths, reasons and names, and none of them may make a
//! line that the reader refuses. A record is never dropped for its size: its text is cut, and the
//! ids, labels and hashes on which evidence rests stay as they are.

use serde::Deserialize;
use serde_json::Value;

use crate::provenance::{Event, Record};
use crate::text::Text;

/// The reader takes a longer line for damage, and does not load it. Release 0.1.0 recorded a
/// session's whole command line: `execve` allows 6 MiB, and JSON spends up to 6 bytes on each byte.
pub const LONGEST_LINE: usize = 64 << 20;
/// Of a longer command line, this many bytes are kept.
const LONGEST_COMMAND: usize = 16 << 10;
/// Of any other text, this many bytes are kept. It is twice the longest argument that `execve`
/// allows, so only the path of an object in a very deep tree is ever cut.
const LONGEST_TEXT: usize = 256 << 10;
const ELLIPSIS: &[u8] = "…".as_bytes();

/// Adds the record to `out` as JSON, within the limits.
pub fn serialize(out: &mut Vec<u8>, mut record: Record) -> serde_json::Result<()> {
    if let Event::Start { command: arguments, .. } | Event::Exec { arguments, .. } = &mut record.event {
        truncate_command(arguments);
    }
    let start = out.len();
    serde_json::to_writer(&mut *out, &record)?;
    if out.len() - start > LONGEST_TEXT {
        // Working on the JSON covers every field of every event, with no list to keep up to date.
        let mut json = serde_json::to_value(&record)?;
        truncate_strings(&mut json)?;
        out.truncate(start);
        serde_json::to_writer(out, &Record::deserialize(json)?)?;
    }
    Ok(())
}

/// Keeps the start. Each argument counts with its terminating NUL, which bounds their number too.
fn truncate_command(arguments: &mut Vec<Text>) {
    let mut room = LONGEST_COMMAND;
    for (index, argument) in arguments.iter_mut().enumerate() {
        if argument.bytes().len() >= room {
            *argument = Text::new([&argument.bytes()[..room], ELLIPSIS].concat());
            return arguments.truncate(index + 1);
        }
        room -= argument.bytes().len() + 1;
    }
}

/// Keeps both ends of each long string: a path's start says where it is, and its end is the file's name.
fn truncate_strings(json: &mut Value) -> serde_json::Result<()> {
    match json {
        Value::Array(items) => items.iter_mut().try_for_each(truncate_strings)?,
        Value::Object(members) => members.values_mut().try_for_each(truncate_strings)?,
        Value::String(_) => {
            // The cut is made in the decoded bytes, where it cannot split an escape.
            let text = Text::deserialize(&*json)?;
            let (bytes, half) = (text.bytes(), LONGEST_TEXT / 2);
            if bytes.len() > LONGEST_TEXT {
                let kept = [&bytes[..half], ELLIPSIS, &bytes[bytes.len() - half..]].concat();
                *json = serde_json::to_value(Text::new(kept))?;
            }
        }
        _ => {}
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::provenance::{Id, ObjectKey, ObjectRef};

    fn stored(event: Event) -> Event {
        let mut json = Vec::new();
        serialize(&mut json, Record { time: 0, by: Id(1), event }).unwrap();
        assert!(json.len() < 4 << 20, "{} bytes", json.len());
        serde_json::from_slice::<Record>(&json).unwrap().event
    }

    #[test]
    fn long_text_keeps_its_ends_and_the_rest_of_its_record() {
        let rename = |path: &[u8]| {
            let object = ObjectRef { path: Text::new(path), key: ObjectKey::Id(Id(7)) };
            Event::Rename { by: 3, object, to: Text::new(path), over: Some(ObjectKey::Id(Id(8))) }
        };
        for byte in [1, b'a', 0xff] {
            let path = [b"~/", &vec![byte; LONGEST_TEXT * 2][..], b"/name"].concat();
            let half = LONGEST_TEXT / 2;
            let kept = [&path[..half], ELLIPSIS, &path[path.len() - half..]].concat();
            assert!(stored(rename(&path)) == rename(&kept));
            assert!(stored(rename(&path[..LONGEST_TEXT])) == rename(&path[..LONGEST_TEXT]));
        }
    }

    #[test]
    fn a_command_line_is_bounded_in_bytes_and_in_arguments() {
        let exec = |arguments| Event::Exec { node: 1, program: Text::new("sh"), arguments };
        let mut kept = vec![Text::default(); LONGEST_COMMAND];
        kept.push(Text::new(ELLIPSIS));
        assert!(stored(exec(vec![Text::default(); 1 << 20])) == exec(kept));
        let kept = vec![Text::new("x".repeat(LONGEST_COMMAND) + "…")];
        assert!(stored(exec(vec![Text::new("x".repeat(1 << 17)); 3])) == exec(kept));
    }
}
