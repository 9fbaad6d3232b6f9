//! Each rule in plain words, with what to do about it.

use crate::label::Label;
use crate::policy::Rule;

const OUTSIDE: &str = "run the program outside any session";

/// The calls with which a program starts a sandbox of its own.
const SANDBOXING: [&str; 8] =
    ["clone", "unshare", "setns", "mount", "pivot_root", "chroot", "seccomp", "landlock_create_ruleset"];

/// What to turn off, if the syscall table refused a call that starts a sandbox.
pub fn sandbox_remedy(call: &str) -> Option<String> {
    SANDBOXING.contains(&call).then(|| {
        "if the program starts a sandbox of its own, turn that off, since the session confines it: give Chromium \
         `--no-sandbox` and Codex `--sandbox danger-full-access`, and run a command without `bwrap` or `unshare`"
            .into()
    })
}

/// The rule, and the remedy. `object` is the object's label, if the reader may know it.
pub fn explain(rule: Rule, session: &Label, object: Option<&Label>) -> (&'static str, String) {
    let start_at = |label: &Label| format!("`mls-run --level {label}`");
    let at_object = || object.map_or("a session at its label".to_owned(), start_at);
    match rule {
        Rule::ReadUp => (
            "no read up: a session reads only what its label dominates",
            format!(
                "use {}, or have the officer lower the object with `odef` or `mls label`",
                object
                    .map_or("a session whose label dominates it".to_owned(), |object| start_at(&session.join(object)))
            ),
        ),
        Rule::HiddenName => (
            "the name is taken by an object that the session does not dominate, and so cannot see",
            format!("choose another name, or to change that object use {}", at_object()),
        ),
        Rule::WriteElsewhere => (
            "no write down: a session changes only what has its own label",
            format!("make a copy and change that, or use {}", at_object()),
        ),
        Rule::StrictDirectory => (
            "the entries of a strict directory change only at its own label",
            format!("work elsewhere, use {}, or have the officer share it with `mls label --shared`", at_object()),
        ),
        Rule::ReadOnly => (
            "no session changes, makes or removes what the policy's `readonly` covers, or moves what holds it. \
             A link that leads to the target of a rule is read-only too",
            "make the change outside any session, or have the officer edit .mls/policy.toml".into(),
        ),
        Rule::Companion => (
            "an editor saves a higher file under this name, such as NAME~ or .NAME.swp, so no lower session makes it",
            "use another name".into(),
        ),
        Rule::RedirectingLink => (
            "a symbolic link here could lead the owner's files out from under a rule or a remembered label",
            "use another name, or make the link outside any session".into(),
        ),
        Rule::System => (
            "all that is outside the tree is read-only",
            "write in the tree, in $HOME or in /tmp, add the directory with `mls-run --add-dir`, or leave the session"
                .into(),
        ),
        Rule::State => (
            "no session reaches a tree's .mls, or makes a name that is kept for it",
            "use another name, or leave the session to act as the officer".into(),
        ),
        Rule::OtherTree => {
            ("another tree is closed to a session", "start a session there with `mls-run --tree`".into())
        }
        Rule::BrokenLabel => (
            "an object whose label cannot be read is closed at every label",
            "have the officer give it one with `mls label`".into(),
        ),
        Rule::OwnAttribute => {
            ("no session sets or removes a label", "have the officer use `mls label`, outside any session".into())
        }
        Rule::Sealed => (
            "a sealed file opens only for its owner, or at a label that dominates its 2ISL",
            "use a higher label, or have the officer review it and run `mls release`".into(),
        ),
        Rule::SealedContent => (
            "what comes from a sealed file cannot reach another user's file, another session or the network",
            "write to a file of your own, or have the officer review the source and run `mls release`".into(),
        ),
        Rule::Network => (
            "a host is reached only with --net, at one of its labels",
            format!("use `mls-run --level {session} --net`"),
        ),
        Rule::Host => ("a host is reached only at one of its labels", "list it under [hosts]".into()),
        Rule::WildcardAddress => {
            ("a wildcard never leads to a loopback, link-local or private address", "list the name itself".into())
        }
        Rule::Unresolved => (
            "a listed name is looked up outside the session, and this one has no address",
            "check its spelling, and try `getent hosts` on it outside any session".into(),
        ),
        Rule::ServerName => (
            "a TLS ClientHello may name only the host that was reached, since one address can serve many",
            "list that server too".into(),
        ),
        Rule::ClientHello => (
            "a connection that starts with TLS records must start with a valid ClientHello, within 16 KiB and 10 s",
            "use TLS 1.2 or later, or have the officer list the host by its address".into(),
        ),
        Rule::Datagram => (
            "where unlisted hosts are closed, only TCP leaves the session",
            "have the program use TCP, and the name server in /etc/resolv.conf".into(),
        ),
        Rule::Published => (
            "a published port is a host at its session's label, and is closed to other trees",
            format!("in its own tree, use {} with --net", at_object()),
        ),
        Rule::Device => (
            "a session uses only harmless devices, and none of the host's FIFOs and sockets",
            "run the server in the session too, or hand the descriptor in when you start it".into(),
        ),
        Rule::Syscall => ("no session may make this call", OUTSIDE.into()),
        Rule::Unsupported => {
            ("a session lacks this kernel feature", format!("most programs do without it. Otherwise, {OUTSIDE}"))
        }
        Rule::Process => (
            "a program cannot reach into another process, or into the caller's terminal",
            "use a pipe or a file between them, and run debuggers outside any session".into(),
        ),
    }
}
