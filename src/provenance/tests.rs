//! Small histories, made of the events that a session would record.

use super::*;
use crate::label::tests::label;
use crate::text::Text;

const USER: u32 = 7;
/// The shell, which every session starts with.
const SHELL: Node = 0;

#[derive(Default)]
struct History {
    records: Vec<Record>,
    session: u64,
    nodes: Node,
}

fn number(name: &str) -> u64 {
    name.bytes().fold(0, |all, byte| all.wrapping_mul(257) + u64::from(byte))
}

/// Names that start with a capital have no owner.
fn object(name: &str) -> ObjectRef {
    let is_ownerless = name.starts_with(char::is_uppercase);
    ObjectRef {
        path: Text::new(name),
        key: if is_ownerless { ObjectKey::Inode(Inode(number(name))) } else { ObjectKey::Id(Id(number(name))) },
    }
}

fn content(text: &str) -> Content {
    Content { data: Digest(blake3::hash(text.as_bytes())), attributes: None, layout: None }
}

impl History {
    fn at(level: &str) -> History {
        let mut history = History::default();
        history.start(USER, level);
        history
    }

    fn start(&mut self, uid: u32, level: &str) {
        self.session += 1;
        let (user, command) = (Text::new("user"), Vec::new());
        let (label, revision) = (label(level), RECORDER_REVISION);
        self.record(Event::Start { uid, user, label, command, network: false, provenance: true, revision });
        self.record(Event::Exec { node: SHELL, program: Text::new("sh"), arguments: Vec::new() });
    }

    fn record(&mut self, event: Event) {
        self.records.push(Record { time: self.records.len() as i64, by: Id(self.session), event });
    }

    fn node(&mut self, event: impl FnOnce(Node) -> Event) -> Node {
        self.nodes += 1;
        self.record(event(self.nodes));
        self.nodes
    }

    fn run(&mut self, program: &str) -> Node {
        let node = self.node(|node| Event::Fork { node, parent: SHELL });
        self.record(Event::Exec { node, program: Text::new(program), arguments: Vec::new() });
        node
    }

    /// A file with an owner is read as it was written by [`History::write`].
    fn read(&mut self, to: Node, name: &str, level: &str) -> Node {
        let reading =
            if name.starts_with(char::is_uppercase) { SourceKind::Label } else { SourceKind::Version(content(name)) };
        let from = self.node(|node| Event::Source { node, object: object(name), label: label(level), reading });
        self.record(Event::Flow { from, to });
        from
    }

    fn create(&mut self, by: Node, name: &str) -> Node {
        let to = self.node(|node| Event::Create { node, by, object: object(name), kind: Kind::File });
        self.record(Event::Flow { from: by, to });
        to
    }

    fn write(&mut self, by: Node, name: &str, evidence: Evidence, of: Option<Node>) -> Node {
        let node = self.create(by, name);
        if evidence == Evidence::Authored {
            self.record(Event::Typed { node });
        }
        self.record(Event::Finish { node, content: content(name), evidence, of });
        node
    }

    fn derive(&mut self, name: &str, sources: &[(&str, &str)]) -> Node {
        let process = self.run(&format!("make-{name}"));
        sources.iter().for_each(|(source, level)| _ = self.read(process, source, level));
        self.write(process, name, Evidence::Derived, None)
    }

    fn copy(&mut self, by: Node, (source, level): (&str, &str), name: &str) {
        let of = self.read(by, source, level);
        self.write(by, name, Evidence::Copy, Some(of));
    }

    fn rename(&mut self, name: &str, over: &str) {
        self.record(Event::Rename {
            by: SHELL,
            object: object(name),
            to: Text::new(over),
            over: Some(object(over).key),
        });
    }

    fn relabel(&mut self, name: &str, from: &str, to: &str) {
        let (officer, from, to) = (Text::new("officer"), Some(label(from)), label(to));
        self.record(Event::Relabel {
            officer,
            object: object(name),
            from,
            to,
            sharing: None,
            reason: None,
            content: None,
        });
    }

    fn assess(&self, on_disk: &[(&str, &str)]) -> Assessment {
        let mut builder = GraphBuilder::default();
        self.records.iter().for_each(|record| builder.add(record.clone()));
        let (graph, _) = builder.close();
        let mut disk_labels = DiskLabels::new(&graph);
        on_disk
            .iter()
            .for_each(|(name, level)| disk_labels.add(id(&graph, name), &label(level), Some(object(name).key), false));
        Assessment::new(graph, disk_labels)
    }

    fn odi(&self, name: &str) -> String {
        odi(&self.assess(&[]), name)
    }
}

fn id(graph: &ProvenanceGraph, name: &str) -> ObjectId {
    graph.objects.with_key(object(name).key).unwrap()
}

fn odi(assessment: &Assessment, name: &str) -> String {
    match assessment.file(id(&assessment.graph, name)) {
        Ok((file, _)) => {
            format!("{} {} {:?}", file.isl, if file.is_private { "private" } else { "public" }, file.evidence)
        }
        Err(no_evidence) => format!("{no_evidence:?}"),
    }
}

#[test]
fn a_file_holds_what_had_reached_its_writer_by_then() {
    let mut history = History::at("3:c1,c2");
    let process = history.run("tool");
    for (source, level, name) in [("Zero", "0", "a"), ("One", "1:c1", "b"), ("Two", "2:c2", "c")] {
        history.read(process, source, level);
        history.write(process, name, Evidence::Derived, None);
    }
    assert_eq!(
        ["a", "b", "c"].map(|name| history.odi(name)),
        ["0 private Derived", "1:c1 public Derived", "2:c1,c2 public Derived"]
    );
}

#[test]
fn a_copy_is_its_source_whatever_its_writer_knew() {
    let mut history = History::at("3");
    history.write(SHELL, "note", Evidence::Authored, None);
    history.derive("sorted", &[("One", "1")]);
    history.read(SHELL, "Three", "3");
    for (source, name) in [(("Zero", "0"), "a"), (("note", "3"), "b"), (("sorted", "3"), "c")] {
        history.copy(SHELL, source, name);
    }
    assert_eq!(["a", "b", "c"].map(|name| history.odi(name)), ["0 public Copy", "3 private Copy", "1 public Copy"]);
    let assessment = history.assess(&[]);
    let is_derived = |name| assessment.file(id(&assessment.graph, name)).unwrap().0.is_derived;
    assert_eq!(["a", "b", "c"].map(is_derived), [false, false, true]);
    assert_eq!(assessment.graph.products(&[id(&assessment.graph, "Three")]).len(), 1);
}

#[test]
fn what_cannot_be_pinned_down_is_public_at_its_label() {
    let mut history = History::at("3");
    history.create(SHELL, "open");
    history.derive("early", &[("open", "3")]);
    let (reader, pipe) = (history.run("cat"), history.node(|to| Event::Flow { from: SHELL, to }));
    history.record(Event::Flow { from: pipe, to: reader });
    history.write(reader, "fed", Evidence::Derived, None);
    history.record(Event::Unobserved { node: pipe });
    assert_eq!(
        ["open", "early", "fed"].map(|name| history.odi(name)),
        ["Unfinished", "3 public Derived", "3 public Derived"]
    );
}

#[test]
fn a_rename_over_a_source_is_an_edit() {
    let mut history = History::at("3");
    history.derive("old", &[("One", "1")]);
    history.derive("unrelated", &[("One", "1")]);
    history.derive("next", &[("old", "3")]);
    history.copy(SHELL, ("next", "3"), "copy");
    history.rename("copy", "next");
    history.rename("unrelated", "old");
    history.rename("next", "old");
    assert_eq!(
        ["copy", "unrelated", "next"].map(|name| history.odi(name)),
        ["1 public Copy", "1 public Derived", "3 public Edited"]
    );
}

#[test]
fn one_process_may_replace_many_files() {
    let mut history = History::at("3");
    let names: Vec<_> = (0..20_000).map(|n| (format!("Old{n}"), format!("new{n}"))).collect();
    let (reader, writer) = (history.run("grep"), history.run("generate"));
    names.iter().for_each(|(old, _)| _ = history.read(reader, old, "1"));
    for (old, new) in &names {
        history.read(writer, "One", "1");
        history.write(writer, new, Evidence::Derived, None);
        history.rename(new, old);
    }
    // No search succeeds, and once they have cost too much the answer is the safe one.
    let assessment = history.assess(&[]);
    assert_eq!([odi(&assessment, "new0"), odi(&assessment, "new19999")], ["1 public Derived", "3 public Edited"]);
}

#[test]
fn a_raise_counts_from_the_journal_or_from_the_disk() {
    let mut history = History::at("3");
    history.derive("a", &[("Zero", "0")]);
    history.derive("b", &[("a", "3")]);
    assert_eq!(odi(&history.assess(&[("Zero", "2")]), "b"), "2 public Derived");
    assert_eq!(odi(&history.assess(&[("a", "4")]), "b"), "4 public Derived");
    history.relabel("Zero", "0", "2");
    assert_eq!(history.odi("b"), "2 public Derived");
    history.relabel("Zero", "2", "0");
    assert_eq!(history.odi("b"), "0 private Derived");
}

#[test]
fn a_lowering_by_hand_is_a_bound_until_the_next_raise() {
    let mut history = History::at("3");
    history.derive("a", &[("One", "1")]);
    history.relabel("One", "1", "3");
    history.relabel("a", "3", "2");
    assert_eq!(history.odi("a"), "2 public Derived");
    history.relabel("One", "3", "4");
    assert_eq!(history.odi("a"), "4 public Derived");
}

#[test]
fn another_users_read_makes_a_file_public_from_then_on() {
    let mut history = History::at("3");
    history.write(SHELL, "note", Evidence::Authored, None);
    history.derive("before", &[("note", "3")]);
    history.start(USER + 1, "3");
    history.derive("theirs", &[("note", "3")]);
    history.start(USER, "3");
    history.derive("after", &[("note", "3")]);
    let odis = ["note", "before", "theirs", "after"].map(|name| history.odi(name));
    assert_eq!(odis, ["3 public Authored", "3 private Derived", "3 public Derived", "3 public Derived"]);
}

#[test]
fn own_words_are_no_public_source_but_may_be_an_old_upload() {
    let mut history = History::at("3");
    history.write(SHELL, "script", Evidence::Authored, None);
    history.derive("result", &[("script", "3"), ("One", "1")]);
    let facts = |history: &History| {
        let assessment = history.assess(&[]);
        let (file, _) = assessment.file(id(&assessment.graph, "result")).unwrap();
        (file.isl, file.public_isl, file.may_hold_upload)
    };
    assert_eq!(facts(&history), (label("3"), label("1"), false));
    let Event::Start { revision, .. } = &mut history.records[0].event else { panic!("a history begins with a start") };
    *revision = 0;
    assert_eq!(facts(&history), (label("3"), label("1"), true));
}

#[test]
fn a_release_bounds_earlier_reads_only_with_their_hash() {
    for (judged, isl) in [(None, 3), (Some("other bytes"), 3), (Some("script"), 2)] {
        let mut history = History::at("3");
        history.write(SHELL, "script", Evidence::Authored, None);
        history.derive("result", &[("script", "3"), ("One", "1")]);
        history.relabel("script", "3", "2");
        if let Some(Event::Relabel { content: hash, .. }) = history.records.last_mut().map(|it| &mut it.event) {
            *hash = judged.map(content);
        }
        assert_eq!(history.odi("result"), format!("{isl} public Derived"));
    }
}

#[test]
fn more_exposures_than_one_pass_has_bits_are_told_apart() {
    let mut history = History::at("3");
    let names: Vec<_> = (0..70).map(|n| (format!("Source{n}"), format!("made{n}"))).collect();
    names.iter().for_each(|(source, made)| _ = history.derive(made, &[(source, "3")]));
    let graph = history.assess(&[]).graph;
    let state = graph.latest_state(id(&graph, "made66")).unwrap();
    let questions: Vec<_> = names.iter().map(|(source, _)| (Exposure::Content(id(&graph, source)), state)).collect();
    assert_eq!(graph.had_reached(&questions), Vec::from_iter((0..70).map(|n| n == 66)));
}

#[test]
fn blame_names_the_first_source_and_its_reader() {
    let mut history = History::at("3");
    history.derive("a", &[("One", "1"), ("Three", "3"), ("Two", "2")]);
    history.derive("b", &[("a", "3")]);
    let assessment = history.assess(&[]);
    let (graph, blame) = (&assessment.graph, Blame::new(&assessment, &label("2")));
    let source = blame.high(id(graph, "b")).unwrap();
    assert_eq!(
        (source.input, &graph[source.command.unwrap()].line),
        (TaintOrigin::File(id(graph, "Three")), &Text::new("make-a"))
    );
    assert_eq!(source.label, label("3"));
}

#[test]
fn a_source_is_followed_when_its_directory_moves() {
    let mut history = History::at("3");
    history.derive("a", &[("Data/One", "1"), ("Data0", "1")]);
    history.record(Event::Rename { by: SHELL, object: object("Data"), to: Text::new("Moved"), over: None });
    let graph = history.assess(&[]).graph;
    let found = ["Moved/One", "Data/One", "Data0"].map(|path| graph.objects.last_at(&Text::new(path)));
    assert_eq!(found, [Some(id(&graph, "Data/One")), None, Some(id(&graph, "Data0"))]);
}
