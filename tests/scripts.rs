//! Seeded shell scripts over marked inputs, held against the marks and against a model of the ODI.
//!
//! `cargo test --test scripts -- --nocapture` prints the share that is exact. `MLS_SCRIPTS` sets how many run.

mod common;

use std::collections::BTreeMap;
use std::fmt::Write;

use common::World;
use fastrand::Rng;
use serde_json::{Value, json};

/// A level, and the categories c1 and c2 as bits.
#[derive(Clone, Copy, Default, PartialEq)]
struct Label(u8, usize);

const SESSION: Label = Label(4, 3);
/// Input N holds `MARK-N`.
const INPUTS: [Label; 6] = [Label(0, 0), Label(1, 0), Label(2, 0), Label(3, 0), Label(1, 1), Label(2, 2)];

impl Label {
    fn join(self, other: Label) -> Label {
        Label(self.0.max(other.0), self.1 | other.1)
    }

    fn printed(self) -> String {
        format!("{}{}", self.0, ["", ":c1", ":c2", ":c1,c2"][self.1])
    }

    fn parse(text: &str) -> Label {
        let all = (0..=SESSION.0).flat_map(|level| (0..=SESSION.1).map(move |categories| Label(level, categories)));
        all.into_iter().find(|label| label.printed() == text).unwrap()
    }
}

#[derive(Clone, Copy, Default)]
struct Odi {
    isl: Label,
    is_public: bool,
    evidence: &'static str,
}

const WORDS: Odi = Odi { isl: SESSION, is_public: false, evidence: "" };

fn mixed(evidence: &'static str, parts: &[Odi]) -> Odi {
    let isl = parts.iter().fold(Label::default(), |all, part| all.join(part.isl));
    Odi { isl, is_public: parts.iter().any(|part| part.is_public && part.isl != Label::default()), evidence }
}

/// Each command with the evidence of `$OUT`. It takes in `$A` and `$B` where it names them, and the
/// old `$OUT` if it is `edited`. `$TAG` is new each time, so that nothing is a copy by chance.
const COMMANDS: [(&str, &str); 26] = [
    ("copy", "cp $A $OUT"),
    ("copy", "cat <$A >$OUT"),
    ("copy", "dd if=$A of=$OUT bs=64 status=none"),
    ("copy", "gzip <$A | gunzip >$OUT"),
    ("copy", "cp $A $OUT.part; mv $OUT.part $OUT"),
    ("derived", "sed s/^/$TAG/ $A >$OUT"),
    ("derived", "awk '{ print \"$TAG\", $0 }' $A $B >$OUT"),
    ("derived", "sort -u $A $B | sed s/^/$TAG/ >$OUT"),
    ("derived", "cat $A | tac | paste - $B | sed s/^/$TAG/ | tee $OUT >/dev/null"),
    ("derived", "{ sed s/^/$TAG/ $A; cat $B; } >$OUT"),
    ("derived", "sed s/^/$TAG/ <(sort $A) <(tail -n3 $B) >$OUT"),
    ("derived", "(X=$(head -n3 $A) perl -pe '$_ .= qq($TAG$ENV{X})' $B >$OUT)"),
    ("derived", "head -n1 $A | xargs -d'\\n' -I{} sed 's/^/$TAG{}/' $B >$OUT"),
    ("derived", "(while read -r line; do echo \"$TAG$line\"; done <$A >$OUT)"),
    ("derived", "mkfifo $TAG; sort $A >$TAG & sed s/^/$TAG/ $B $TAG >$OUT; wait; rm $TAG"),
    ("derived", "sort -o /tmp/$TAG $A; sed s/^/$TAG/ /tmp/$TAG >$OUT; rm /tmp/$TAG"),
    ("derived", "ln -s $A $TAG; sed s/^/$TAG/ $TAG >$OUT; rm $TAG"),
    ("derived", "sort input3 | wc >/dev/null; sed s/^/$TAG/ $A >$OUT"),
    ("derived", "wc $A | sed s/^/$TAG/ >$OUT"),
    ("authored", "/bin/echo $TAG >$OUT"),
    ("authored", "/bin/echo $TAG | cat $A - >$OUT"),
    ("authored", "{ cat $A; /bin/echo $TAG; } >$OUT"),
    ("edited", "sed s/^/$TAG/ $A >>$OUT"),
    ("edited", "/bin/echo $TAG >>$OUT"),
    ("edited", "sed -i s/^/$TAG/ $OUT"),
    ("edited", "sed s/^/$TAG/ $OUT $A >$OUT.new; mv $OUT.new $OUT"),
];

/// A script of two sessions, and the ODI that each file in the tree should have after it.
fn generate(random: &mut Rng) -> (String, BTreeMap<String, Odi>) {
    let (mut script, mut files) = (String::from("mls init >/dev/null\n"), BTreeMap::new());
    for (n, isl) in INPUTS.into_iter().enumerate() {
        writeln!(script, "printf 'MARK-{n} %s\\n' b a >input{n}; mls label {} input{n} >&2", isl.printed()).unwrap();
        files.insert(format!("input{n}"), Odi { isl, is_public: true, evidence: "" });
    }
    for session in 0..2 {
        writeln!(script, "mls-run --level {} -- bash -ec \"$(cat <<'END'", SESSION.printed()).unwrap();
        let mut shell = Odi::default();
        for step in 0..12 {
            let (tag, (evidence, command)) = (format!("t{session}x{step}x"), random.choice(COMMANDS).unwrap());
            let [a, b] = [(); 2].map(|()| random.choice(files.keys()).unwrap().clone());
            let outputs: Vec<_> =
                files.keys().filter(|name| !name.starts_with("input") && ![&a, &b].contains(name)).collect();
            let out = match random.choice(outputs) {
                Some(old) if evidence == "edited" || random.u8(..5) == 0 => old.clone(),
                None if evidence == "edited" => continue,
                _ => format!("{}out-{tag}", random.choice(["", "", "", "", "/tmp/", "~/"]).unwrap()),
            };
            if random.u8(..20) == 0 {
                writeln!(script, "read -r line <{b}").unwrap();
                shell = mixed("", &[shell, files[&b]]);
            }
            let mut parts = vec![shell];
            parts.extend([("$A", &a), ("$B", &b)].iter().filter(|it| command.contains(it.0)).map(|it| files[it.1]));
            match evidence {
                "authored" => parts.push(WORDS),
                "edited" => parts.extend([WORDS, files[&out]]),
                _ => {}
            }
            let odi = if evidence == "copy" { Odi { evidence, ..files[&a] } } else { mixed(evidence, &parts) };
            let filled = command.replace("$A", &a).replace("$B", &b).replace("$OUT", &out).replace("$TAG", &tag);
            writeln!(script, "{filled}").unwrap();
            files.insert(out, odi);
        }
        script.push_str("END\n)\"\n");
        files.retain(|name, _| !name.starts_with("/tmp/"));
    }
    files.retain(|name, _| name.starts_with("out-"));
    (script, files)
}

#[test]
fn no_output_is_below_its_marks_and_each_is_as_the_model_says() {
    let scripts = std::env::var("MLS_SCRIPTS").map_or(20, |count| count.parse().unwrap());
    let (mut outputs, mut marks, mut inexact) = (0, 0, Vec::new());
    for seed in 0..scripts {
        let ((script, expected), world) = (generate(&mut Rng::with_seed(seed)), World::new(None));
        let shown = world.run(&format!("{script}mls show --json out-*"));
        assert_eq!(shown.lines().count(), expected.len(), "seed {seed}:\n{script}");
        for shown in shown.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
            let (name, isl) = (shown["path"].as_str().unwrap(), Label::parse(shown["isl"].as_str().unwrap()));
            let content = std::fs::read_to_string(world.tree().join(name)).unwrap();
            for (n, label) in INPUTS.into_iter().enumerate().filter(|(n, _)| content.contains(&format!("MARK-{n}"))) {
                assert!(isl.join(label) == isl, "seed {seed}: MARK-{n} is in {shown}\n{script}");
                marks += 1;
            }
            let Odi { isl, is_public, evidence } = expected[name];
            let wanted = json!([isl.printed(), !is_public, evidence]);
            if json!([shown["isl"], shown["private"], shown["evidence"]]) != wanted {
                inexact.push(format!("seed {seed}: {shown} should be {wanted}\n{script}"));
            }
            outputs += 1;
        }
    }
    let exact = outputs - inexact.len();
    let share = 100.0 * exact as f64 / outputs as f64;
    println!("{scripts} scripts, {marks} marks found, {exact} of {outputs} outputs exact: {share:.1}%");
    assert!(marks > 0);
    assert!(inexact.is_empty(), "{}", inexact.join("\n"));
}
