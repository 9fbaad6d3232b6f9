//! The user's shell, with the label in its prompt whatever their start-up files do.
//!
//! No file is written for this: a shell that had read one would pass its label on to all that it ran.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::Path;

use nix::unistd::{Uid, User};

use super::caller::Environment;
use crate::provenance::shells;

/// Bash reads this in place of `~/.bashrc`. The hook comes last, after any that rebuilds the prompt.
const BASH_START: &str = r#"unset MLS_START
if [ -r ~/.bashrc ]; then . ~/.bashrc; fi
mls_prompt() {
  local status=$?
  mls_holds=$(@HOLDS@)
  [[ ${PS1-} == *'${mls_holds-}'* ]] || PS1='@TAG@${mls_holds-}'${PS1-}
  return $status
}
PROMPT_COMMAND+=(mls_prompt)
mls_prompt
"#;
const BASH_COMMAND: &str = r#"exec "$0" --rcfile <(printf %s "$MLS_START")"#;
const FISH_START: &str =
    "functions -c fish_prompt mls_prompt; function fish_prompt; echo -n '@TAG@'; @HOLDS@; mls_prompt; end";
const ASH_START: &str = "PS1='@TAG@$(@HOLDS@)'$PS1";
/// Prints what the shell holds, if anything. `mls` may be beside `mls-run` and not in the `PATH`.
const HOLDS: &str = r#"PATH="$PATH:$MLS_PROGRAMS" mls status --prompt 2>/dev/null"#;

/// Whether a command is nothing at all, or only the name of a shell.
pub fn is_bare_shell(command: &[OsString]) -> bool {
    match command {
        [] => true,
        [shell, options @ ..] => {
            shells::is_shell(shell.as_encoded_bytes()) && options.iter().all(|option| option == "-i")
        }
    }
}

/// The shell that the account database names.
pub fn account_shell(uid: u32) -> OsString {
    let listed = User::from_uid(Uid::from_raw(uid)).ok().flatten().map(|user| user.shell.into_os_string());
    listed.filter(|shell| !shell.is_empty()).unwrap_or_else(|| "/bin/sh".into())
}

/// The command that starts the shell that `command` names, or else the user's. `name` is the label's, which has no
/// character that a shell acts on.
pub fn with_prompt(command: Vec<OsString>, name: &str, uid: u32, environment: &mut Environment) -> Vec<OsString> {
    let chosen = environment.iter().find(|(variable, value)| variable == "SHELL" && !value.is_empty());
    let shell = command.first().or(chosen.map(|(_, shell)| shell)).cloned().unwrap_or_else(|| account_shell(uid));
    if !std::io::stdin().is_terminal() {
        return if command.is_empty() { vec![shell] } else { command };
    }
    let programs = std::env::current_exe().ok().and_then(|own| Some(own.parent()?.into()));
    environment.retain(|(other, _)| other != "MLS_PROGRAMS");
    environment.push(("MLS_PROGRAMS".into(), programs.unwrap_or_else(|| "/usr/bin".into())));
    let tagged = |text: &str| OsString::from(text.replace("@TAG@", &format!("[{name}] ")).replace("@HOLDS@", HOLDS));
    let mut set = |variable: &str, text: &str| {
        environment.retain(|(other, _)| other != variable);
        environment.push((variable.into(), tagged(text)));
    };
    let arguments = match family(Path::new(&shell)).as_str() {
        "bash" => {
            set("MLS_START", BASH_START);
            vec!["-c".into(), BASH_COMMAND.into(), shell.clone()]
        }
        "fish" => vec!["-C".into(), tagged(FISH_START)],
        "dash" | "ash" => vec!["-isc".into(), tagged(ASH_START)],
        // Nothing can run after its start-up files, which seldom set both prompts.
        "zsh" => {
            set("PS1", "@TAG@%~%# ");
            set("RPS1", "@TAG@");
            Vec::new()
        }
        _ => {
            set("PS1", "@TAG@$ ");
            Vec::new()
        }
    };
    [vec![shell], arguments].concat()
}

/// The shell's name, or `dash` for an `sh` that leads there.
fn family(shell: &Path) -> String {
    let is_dash = Path::new("/bin").join(shell).canonicalize().is_ok_and(|real| real.ends_with("dash"));
    if is_dash { "dash".into() } else { shell.file_name().unwrap_or_default().to_string_lossy().into_owned() }
}
