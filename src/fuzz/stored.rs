//! Targets for what we store and read back: labels, xattr values and the journal. Anyone who can
//! write a file can set its `user.*` xattrs, and a journal may be damaged or come with a cloned tree.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::fs::{MemfdFlags, memfd_create};

use super::{FuzzTarget, texts};
use crate::journal;
use crate::label::Label;
use crate::policy::Policy;
use crate::provenance::{Assessment, DiskLabels, GraphBuilder, Record};
use crate::tree::xattrs::Xattrs;

pub const LABEL: FuzzTarget = FuzzTarget { name: "label", check: label, seeds: label_seeds };
pub const XATTR: FuzzTarget = FuzzTarget { name: "xattr", check: xattr, seeds: xattr_seeds };
pub const JOURNAL: FuzzTarget = FuzzTarget { name: "journal", check: journal, seeds: journal_seeds };

/// A label means the same stored and typed, and printing it, in numbers or in names, loses nothing.
fn label(input: &[u8]) -> bool {
    static POLICY: LazyLock<Policy> = LazyLock::new(Policy::default);
    let Ok(text) = str::from_utf8(input) else { return false };
    let typed = POLICY.label(text).ok();
    if let Ok(stored) = text.parse::<Label>() {
        assert_eq!(typed, Some(stored));
    }
    let Some(label) = typed else { return false };
    assert_eq!(label.to_string().parse::<Label>().unwrap(), label);
    assert_eq!(POLICY.label(&POLICY.name(&label)).unwrap(), label);
    true
}

fn label_seeds() -> Vec<Vec<u8>> {
    texts(&["0", "15:c0.c1023", "3:c1,c4.c7,c64", "s2:c1", "Top-Secret:c9"])
}

/// The input is a field's name, `=` and its value. What is read can be written back with the same meaning.
fn xattr(input: &[u8]) -> bool {
    let Some(at) = input.iter().position(|&byte| byte == b'=') else { return false };
    let parse = |value: &[u8]| {
        let mut xattrs = Xattrs::default();
        xattrs.parse_field(str::from_utf8(&input[..at]).ok()?, value).map(|()| xattrs)
    };
    let Some(xattrs) = parse(&input[at + 1..]) else { return false };
    let written: Vec<_> = xattrs.fields().into_iter().flatten().collect();
    assert_eq!(written.len(), 1, "a value was accepted and then ignored");
    assert_eq!(parse(written[0].as_bytes()), Some(xattrs));
    true
}

fn xattr_seeds() -> Vec<Vec<u8>> {
    texts(&[
        "label=3:c1.c4\n",
        "id=00c0ffee00c0ffee 1000 1f",
        "seal=1000 3:c2",
        "sharing=strict",
        "opened=yes",
        "place=1f",
    ])
}

/// The input is read twice: as a journal, and as JSON lines to which we add correct hashes, since no
/// fuzzer would find those. Records must survive being written again, and make a graph in any order.
fn journal(input: &[u8]) -> bool {
    replay(input);
    let (mut chained, mut hash) = (Vec::new(), "0".repeat(32));
    let first = br#"{"time":0,"by":"01","event":{"journal":{"version":1}}}"#;
    for line in [&first[..]].into_iter().chain(input.split(|&byte| byte == b'\n')).filter(|line| !line.is_empty()) {
        let body = line.strip_suffix(b"}").unwrap_or(line);
        hash = blake3::hash(&[hash.as_bytes(), body].concat()).to_hex()[..32].to_owned();
        chained.extend([body, b",\"hash\":\"", hash.as_bytes(), b"\"}\n"].concat());
    }
    replay(&chained)
}

fn replay(bytes: &[u8]) -> bool {
    let file = File::from(memfd_create(c"journal", MemfdFlags::CLOEXEC).unwrap());
    file.write_all_at(bytes, 0).unwrap();
    let mut builder = GraphBuilder::default();
    let replayed = journal::replay(&file, |record| {
        assert_eq!(serde_json::from_slice::<Record>(&serde_json::to_vec(&record).unwrap()).unwrap(), record);
        builder.add(record);
    });
    let (graph, _) = builder.close();
    let disk_labels = DiskLabels::new(&graph);
    Assessment::new(graph, disk_labels);
    replayed.is_ok()
}

/// Runs of lines from a real journal, with the hashes taken off.
fn journal_seeds() -> Vec<Vec<u8>> {
    let lines: Vec<_> = include_str!("../../fixtures/fuzz-journal.jsonl").split_inclusive('\n').collect();
    [4, 24].into_iter().flat_map(|count| lines.chunks(count)).map(|lines| lines.concat().into_bytes()).collect()
}
