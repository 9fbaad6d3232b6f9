//! Tells a user, once, what `odef` has given back.

use super::NAME;
use crate::cli::output;
use crate::label::Label;
use crate::tree::Tree;
use crate::tree::notices::Notice;

/// Only the directories that the session dominates are named, since its standard error may be a file at its label.
pub fn show(tree: &Tree, uid: u32, session: &Label) {
    let notices = tree.change_notices(uid, std::mem::take).unwrap_or_else(|error| {
        output::remark(NAME, format_args!("{error:#}"));
        Vec::new()
    });
    for Notice { clearance, files, sealed, places, .. } in notices {
        let places = places.iter().filter(|(_, label)| session.dominates(label));
        let places = places.map(|(name, _)| name.to_string()).collect::<Vec<_>>().join(", ");
        output::remark(
            NAME,
            format_args!(
                "{files} {} came back to you at {}{}{places}{}",
                if files == 1 { "file" } else { "files" },
                tree.policy.describe(&clearance),
                if places.is_empty() { "" } else { ", in " },
                if sealed == 0 { String::new() } else { format!(". Sealed, so that only you can open them: {sealed}") },
            ),
        );
    }
}
