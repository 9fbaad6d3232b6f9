//! Which programs are shells. An interactive one lists directories for its user, and outlives each command.

const SHELLS: [&str; 11] = ["sh", "ash", "bash", "dash", "fish", "ksh", "ksh93", "mksh", "zsh", "csh", "tcsh"];

/// The options of those shells that take the next argument as their value.
const WITH_VALUE: [&[u8]; 7] = [b"--rcfile", b"--init-file", b"-C", b"-o", b"+o", b"-O", b"+O"];

/// Whether a program's path, or the first word of its command line, names a shell. A login shell's starts with `-`.
pub fn is_shell(program: &[u8]) -> bool {
    let name = program.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    SHELLS.iter().any(|shell| shell.as_bytes() == name.strip_prefix(b"-").unwrap_or(name))
}

/// Whether a shell with these arguments, less its own name, takes its commands from standard input: it has `-s`, or
/// else neither a script nor the command of `-c`.
pub fn reads_commands<'a>(mut arguments: impl Iterator<Item = &'a [u8]>) -> bool {
    while let Some(argument) = arguments.next() {
        match argument {
            _ if WITH_VALUE.contains(&argument) => _ = arguments.next(),
            [b'-', b'-', ..] => {}
            [b'-', letters @ ..] if letters.contains(&b's') => return true,
            [b'-' | b'+', ..] => {}
            _ => return false,
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shell_without_a_script_reads_commands() {
        let reads = |line: &str| reads_commands(line.split_whitespace().map(str::as_bytes));
        assert_eq!(["", "-il", "--rcfile /dev/fd/63", "-isc PS1=x", "-o vi --norc"].map(reads), [true; 5]);
        assert_eq!(["script", "-ec true", "-i -c true", "-o vi script -s", "-- script"].map(reads), [false; 5]);
        assert_eq!(["/bin/sh", "-bash", "/usr/bin/ssh"].map(|name| is_shell(name.as_bytes())), [true, true, false]);
    }
}
