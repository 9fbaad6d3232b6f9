//! Trees that release 0.1.0 stored, restored from archives under /srv and opened by this build.

mod common;

use common::World;

/// `become_officer` is a command that runs its arguments as the tree's officer.
fn run_case(world: World, kind: &str, unshare: &str, become_officer: &str, file: &str, name: &str) {
    world.run(&format!(
        r#"exec unshare {unshare} --mount sh -ec 'mount --bind . /srv; exec "$@"' - {become_officer} bash -c \
           '. "$FIXTURES/prelude.sh"; . "$FIXTURES/cases/{file}"; restore {kind}; case_{name}'"#
    ));
}

macro_rules! old_tree_cases {
    ($runner:expr) => {
        crate::cases!("old-trees.sh" by $runner =>
            labels_and_provenance_are_as_they_were,
            sessions_obey_the_stored_labels,
            homes_keep_their_files,
            the_stored_run_of_odef_is_undone,
            odef_goes_on_from_the_stored_evidence,
        );
    };
}

mod personal {
    use super::*;

    // The tree's xattrs and journal name uid 65534, so a user namespace gives the tester that id.
    old_tree_cases!(|file, name| {
        let world = World::new(common::users().pop().unwrap());
        run_case(world, "personal", "--map-root-user", "unshare --map-user=65534 --map-group=65534", file, name)
    });
}

mod site {
    use super::*;

    old_tree_cases!(|file, name| {
        if common::is_root_for(name) {
            run_case(World::new(None), "site", "", "", file, name)
        }
    });
}
