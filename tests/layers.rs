//! The parts of the source are layers: each may name only those before it.

use std::fs;
use std::path::{Path, PathBuf};

const CRATE: [&str; 11] =
    ["sys", "text", "label", "policy", "provenance", "downgrade", "journal", "tree", "officer", "supervisor", "cli"];
const SUPERVISOR: [&str; 6] = ["task", "resolve", "taint", "net", "syscalls", "runtime"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => path.extension().is_some_and(|it| it == "rs").then(|| path.to_owned()).into_iter().collect(),
    }
}

/// The paths that a module's code names through `crate::` or `super::`, from the crate's root, with groups expanded.
fn named_paths(module: &[String], source: &str) -> Vec<Vec<String>> {
    let code = source.split("mod tests {").next().unwrap();
    let code: String = code.lines().map(|line| line.split("//").next().unwrap()).collect::<Vec<_>>().join(" ");
    let spaced = code.replace("::", " :: ").replace(|c: char| !c.is_alphanumeric() && !"_:{},*".contains(c), " ; ");
    let spaced = spaced.replace('{', " { ").replace('}', " } ").replace(',', " , ");
    let (mut paths, mut path, mut groups) = (Vec::new(), None::<Vec<String>>, Vec::new());
    let tokens: Vec<&str> = spaced.split_whitespace().filter(|token| *token != ";").collect();
    for (index, &token) in tokens.iter().enumerate() {
        let (previous, next) = (tokens[index.saturating_sub(1)], tokens.get(index + 1).copied());
        match token {
            "crate" if next == Some("::") => path = Some(Vec::new()),
            "super" if next == Some("::") => _ = path.get_or_insert_with(|| module.to_vec()).pop(),
            "::" => {}
            "{" if previous == "::" && path.is_some() => groups.push(path.clone()),
            "," => path = groups.last().cloned().flatten(),
            "}" => path = groups.pop().and(None),
            name => {
                path.iter_mut().for_each(|path| path.push(name.to_owned()));
                paths.extend(path.take_if(|_| next != Some("::")));
            }
        }
    }
    paths
}

/// The layer that a path under `parent` is in. What `parent` itself defines or exports comes after all its layers.
fn layer(path: &[String], parent: &[&str], order: &[&str]) -> Option<usize> {
    let name = path.get(parent.len()).filter(|_| path[..parent.len()] == *parent)?;
    Some(order.iter().position(|layer| layer == name).unwrap_or(order.len() - 1))
}

fn violations(module: &[String], source: &str) -> Vec<String> {
    let is_upward = |path: &Vec<String>| {
        [(&[][..], &CRATE[..]), (&["supervisor"], &SUPERVISOR)].iter().any(|(parent, order)| {
            layer(module, parent, order).zip(layer(path, parent, order)).is_some_and(|(own, used)| used > own)
        })
    };
    let upward = named_paths(module, source).into_iter().filter(is_upward);
    upward.map(|path| format!("{} uses {}", module.join("::"), path.join("::"))).collect()
}

#[test]
fn each_layer_uses_only_those_before_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut found = Vec::new();
    for file in sources(&root) {
        let relative = file.strip_prefix(&root).unwrap().with_extension("");
        let module: Vec<_> =
            relative.iter().map(|it| it.to_str().unwrap().to_owned()).filter(|it| it != "mod").collect();
        if module[0] == "supervisor" && module.len() > 1 {
            assert!(SUPERVISOR.contains(&&*module[1]), "{relative:?} is in no layer of the supervisor");
        }
        found.extend(violations(&module, &fs::read_to_string(file).unwrap()));
    }
    assert_eq!(found, [""; 0]);
}

#[test]
fn an_upward_use_is_found_however_it_is_written() {
    let module = ["supervisor", "resolve", "walk"].map(String::from);
    for (source, count) in [
        ("use crate::supervisor::task::Task; use super::Object; // crate::cli", 0),
        ("use crate::supervisor::{task::Task, taint::Recorder};", 1),
        ("use super::super::runtime::{launch, tracer};", 2),
        ("fn f() { crate::cli::mls(); }", 1),
        ("use crate::supervisor::Launch;", 1),
    ] {
        assert_eq!(violations(&module, source).len(), count, "{source}");
    }
}
