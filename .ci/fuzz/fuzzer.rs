//! Runs the target that `MLS_FUZZ_TARGET` names, after writing its seeds into the directory `MLS_FUZZ_CORPUS`.
//! With no target named, it lists them all.

#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use mls::fuzz::{FuzzTarget, TARGETS};

static TARGET: LazyLock<&FuzzTarget> = LazyLock::new(|| {
    let Ok(name) = std::env::var("MLS_FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(0);
    };
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("there is no fuzz target named {name}: see TARGETS in src/fuzz/mod.rs");
        std::process::exit(2);
    })
});

fn write_seeds() {
    let seeds = (TARGET.seeds)();
    let Some(corpus) = std::env::var_os("MLS_FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (index, seed) in seeds.iter().enumerate() {
        std::fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus directory is writable");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.check)(input);
});
