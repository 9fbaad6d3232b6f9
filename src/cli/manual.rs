//! `mls manual`: the man pages and shell completions, made from the definitions of the arguments.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::text::Text;

/// Writes them under `share`, laid out as `/usr/share` is on Debian.
pub fn write(share: &Path) -> Result<()> {
    let commands = [
        super::run::RunArguments::command(),
        super::odef::OdefArguments::command(),
        super::mls::MlsArguments::command(),
    ];
    commands
        .into_iter()
        .try_for_each(|command| write_for(command, share))
        .with_context(|| format!("cannot write under {}", Text::of(share)))
}

fn write_for(command: Command, share: &Path) -> Result<()> {
    let made = |directory: &str| fs::create_dir_all(share.join(directory)).map(|()| share.join(directory));
    let name = command.get_name();
    for (shell, directory, file) in [
        (Shell::Bash, "bash-completion/completions", name.to_owned()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command.clone(), name, &mut script);
        fs::write(made(directory)?.join(file), script)?;
    }
    Ok(clap_mangen::generate_to(command, made("man/man1")?)?)
}
