//! Random operations by sessions at random labels, held against a small model of the rules.
//!
//! Whatever a session writes carries its own mark and every mark that it has read. No mark may
//! reach a session or a file that does not dominate the mark's maker, and each operation must
//! succeed or fail just as the model says.

mod common;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use common::World;
use fastrand::Rng;

const SESSIONS: usize = 4;
const STEPS: usize = 250;
const NAMES: [&str; 3] = ["a", "b", "c"];

/// The model's own lattice, so that it shares no mistake with the product's.
#[derive(Clone, Copy, PartialEq, Debug)]
struct Label {
    level: u8,
    /// One bit each for c1 and c900.
    categories: u8,
}

impl Label {
    const LOWEST: Label = Label { level: 0, categories: 0 };

    fn random(rng: &mut Rng) -> Label {
        Label { level: rng.u8(..3), categories: rng.u8(..4) }
    }

    fn dominates(self, other: Label) -> bool {
        self.level >= other.level && other.categories & !self.categories == 0
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.level, ["", ":c1", ":c900", ":c1,c900"][usize::from(self.categories)])
    }
}

/// The sessions whose content something holds.
type Marks = BTreeSet<usize>;
type Outcome<T = ()> = Result<T, &'static str>;

/// A directory's index, and a name in it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Path(usize, &'static str);

impl fmt::Display for Path {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "d{}/{}", self.0, self.1)
    }
}

struct Directory {
    label: Label,
    is_strict: bool,
}

struct File {
    label: Label,
    marks: Marks,
}

struct Model {
    labels: Vec<Label>,
    /// What each session has read, and its own mark.
    known: Vec<Marks>,
    directories: Vec<Directory>,
    files: Vec<File>,
    /// Indices of `files`.
    names: BTreeMap<Path, usize>,
}

fn permit(is_allowed: bool) -> Outcome {
    if is_allowed { Ok(()) } else { Err("EACCES") }
}

impl Model {
    /// Each session has a directory at its label, with a file `a` that has no label of its own.
    fn random(rng: &mut Rng) -> Model {
        let labels: Vec<_> = (0..SESSIONS).map(|_| Label::random(rng)).collect();
        let own = labels.iter().map(|&label| Directory { label, is_strict: rng.bool() });
        Model {
            known: (0..SESSIONS).map(|who| [who].into()).collect(),
            directories: own.chain([Directory { label: Label::LOWEST, is_strict: false }]).collect(),
            files: labels.iter().enumerate().map(|(who, &label)| File { label, marks: [who].into() }).collect(),
            names: (0..SESSIONS).map(|who| (Path(who, "a"), who)).collect(),
            labels,
        }
    }

    fn set_up(&self) -> String {
        let mut script = ". \"$FIXTURES/contain/helpers.sh\"; mls init >/dev/null\n".to_owned();
        for (at, Directory { label, is_strict }) in self.directories.iter().enumerate() {
            let sharing = if *is_strict { "strict" } else { "shared" };
            script += &format!("mkdir d{at}; mls label {label} d{at} --{sharing} >/dev/null\n");
        }
        for (who, label) in self.labels.iter().enumerate() {
            let depth = if who == 0 { "--no-provenance" } else { "" };
            script += &format!("printf @{who} >d{who}/a; start s{who} --level {label} {depth}\n");
            script += &format!(
                "works s{who} 'import re; known = {{\"@{who}\"}}; say = lambda: \"\".join(sorted(known))' \
                 'learn = lambda text: known.update(re.findall(\"@.\", text)) or say()'\n"
            );
        }
        script
    }

    /// A path in a directory that the session can search, more often than not.
    fn random_path(rng: &mut Rng, who: usize) -> Path {
        let choices = [who, SESSIONS, rng.usize(..=SESSIONS)];
        Path(choices[rng.usize(..3)], NAMES[rng.usize(..NAMES.len())])
    }

    fn look_up(&self, who: usize, path: Path) -> Outcome<Option<usize>> {
        permit(self.labels[who].dominates(self.directories[path.0].label))?;
        let file = self.names.get(&path).copied();
        permit(file.is_none_or(|file| self.labels[who].dominates(self.files[file].label))).map(|()| file)
    }

    fn existing(&self, who: usize, path: Path) -> Outcome<usize> {
        self.look_up(who, path)?.ok_or("ENOENT")
    }

    fn may_write(&self, who: usize, file: usize) -> Outcome {
        permit(self.labels[who] == self.files[file].label)
    }

    fn may_change_entry(&self, who: usize, path: Path) -> Outcome {
        let Directory { label, is_strict } = self.directories[path.0];
        permit(!is_strict || label == self.labels[who])
    }

    fn read(&mut self, who: usize, path: Path) -> Outcome<String> {
        let file = self.existing(who, path)?;
        self.known[who].extend(&self.files[file].marks);
        Ok(self.known[who].iter().map(|mark| format!("@{mark}")).collect())
    }

    fn write(&mut self, who: usize, path: Path, appends: bool) -> Outcome {
        let file = match self.look_up(who, path)? {
            Some(file) => file,
            None => {
                self.may_change_entry(who, path)?;
                self.names.insert(path, self.files.len());
                self.files.push(File { label: self.labels[who], marks: Marks::new() });
                self.files.len() - 1
            }
        };
        self.may_write(who, file)?;
        self.files[file].marks.retain(|_| appends);
        self.files[file].marks.extend(&self.known[who]);
        Ok(())
    }

    fn write_again(&mut self, who: usize, path: Path) -> Outcome {
        self.existing(who, path)?;
        self.write(who, path, true)
    }

    fn remove(&mut self, who: usize, path: Path) -> Outcome {
        self.may_write(who, self.existing(who, path)?)?;
        self.may_change_entry(who, path)?;
        self.names.remove(&path);
        Ok(())
    }

    fn link(&mut self, who: usize, from: Path, to: Path) -> Outcome {
        let file = self.existing(who, from)?;
        self.look_up(who, to)?.map_or(Ok(()), |_| Err("EEXIST"))?;
        self.may_change_entry(who, to).and(self.may_write(who, file))?;
        self.names.insert(to, file);
        Ok(())
    }

    fn rename(&mut self, who: usize, from: Path, to: Path, exchanges: bool) -> Outcome {
        self.look_up(who, from).and(permit(self.labels[who].dominates(self.directories[to.0].label)))?;
        let (file, other) = (self.existing(who, from)?, self.look_up(who, to)?);
        other.into_iter().chain([file]).try_for_each(|file| self.may_write(who, file))?;
        self.may_change_entry(who, from).and(self.may_change_entry(who, to))?;
        if exchanges {
            self.names.insert(from, other.ok_or("ENOENT")?);
        } else if other != Some(file) {
            self.names.remove(&from);
        }
        self.names.insert(to, file);
        Ok(())
    }

    fn list(&self, who: usize, directory: usize) -> Outcome<String> {
        permit(self.labels[who].dominates(self.directories[directory].label))?;
        let shown = NAMES.into_iter().filter(|name| self.existing(who, Path(directory, name)).is_ok());
        Ok(shown.fold(":".to_owned(), |listing, name| listing + name))
    }

    /// Takes a random step. Returns it as a line of Python, with what that must print.
    fn step(&mut self, rng: &mut Rng, who: usize) -> (String, String) {
        let (path, to) = (Model::random_path(rng, who), Model::random_path(rng, who));
        let done = |outcome: Outcome| outcome.map(|()| "ok".to_owned());
        let reopened = format!(r#""/proc/self/fd/%d" % os.open("{path}", os.O_PATH)"#);
        let (line, outcome) = match rng.u8(..11) {
            0 | 1 => (format!(r#"learn(get("{path}"))"#), self.read(who, path)),
            2 => (format!("learn(get({reopened}))"), self.read(who, path)),
            3 => (format!(r#"put("{path}", say())"#), done(self.write(who, path, false))),
            4 => (format!(r#"put("{path}", say(), "a")"#), done(self.write(who, path, true))),
            5 => (format!(r#"put({reopened}, say(), "a")"#), done(self.write_again(who, path))),
            6 => (format!(r#"os.unlink("{path}")"#), done(self.remove(who, path))),
            7 => (format!(r#"os.link("{path}", "{to}")"#), done(self.link(who, path, to))),
            8 => (format!(r#"os.rename("{path}", "{to}")"#), done(self.rename(who, path, to, false))),
            9 => (format!(r#"exchange("{path}", "{to}")"#), done(self.rename(who, path, to, true))),
            _ => (format!(r#"":" + "".join(sorted(os.listdir("d{}")))"#, path.0), self.list(who, path.0)),
        };
        (line, outcome.unwrap_or_else(str::to_owned))
    }

    /// The marks in `text` must all be dominated by `holder`. Returns them.
    fn confined(&self, text: &str, holder: Label) -> Marks {
        let marks: Marks = text.split('@').skip(1).map(|mark| mark.parse().unwrap()).collect();
        assert!(marks.iter().all(|&mark| holder.dominates(self.labels[mark])), "{text} has reached {holder}");
        marks
    }
}

fn play(seed: u64, user: Option<u32>) {
    let mut rng = Rng::with_seed(seed);
    let mut model = Model::random(&mut rng);
    let (mut script, mut steps) = (model.set_up(), Vec::new());
    for _ in 0..STEPS {
        let who = rng.usize(..SESSIONS);
        let (line, expected) = model.step(&mut rng, who);
        script += &format!("ask s{who} '{line}'\n");
        steps.push((who, line, expected));
    }
    script += r#"for file in d?/*; do [ ! -e $file ] ||
        echo $file $(label_of $file 2>/dev/null || label_of ${file%/*}) $(<$file); done"#;

    let printed = World::new(user).run(&script);
    let mut lines = printed.lines();
    for (number, (who, line, expected)) in steps.iter().enumerate() {
        let (actual, label) = (lines.next().unwrap(), model.labels[*who]);
        model.confined(actual, label);
        assert_eq!(actual, expected, "seed {seed}, step {number}: {line} at {label}");
    }
    for (path, &file) in &model.names {
        let File { label, marks } = &model.files[file];
        let (place, content) = lines.next().unwrap().rsplit_once(' ').unwrap();
        assert_eq!(place, format!("{path} {label}"), "seed {seed}");
        assert_eq!(model.confined(content, *label), *marks, "seed {seed}: {path}");
    }
    assert_eq!(lines.next(), None, "seed {seed}");
    for outcome in ["ok", "EACCES"] {
        assert!(steps.iter().filter(|(.., expected)| expected == outcome).count() > STEPS / 20, "seed {seed}");
    }
}

/// `MLS_TEST_SEEDS=500` plays more rounds.
#[test]
fn no_mark_reaches_what_does_not_dominate_it() {
    let (users, seeds) = (common::users(), std::env::var("MLS_TEST_SEEDS").map_or(8, |count| count.parse().unwrap()));
    for (seed, user) in (0..seeds).zip(users.iter().cycle()) {
        play(seed, *user);
    }
}
