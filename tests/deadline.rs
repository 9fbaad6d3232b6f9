//! The supervisor's deadline. The case has to wait it out, so it runs for one user only.

mod common;

fn run_once(file: &str, name: &str) {
    common::World::new(None).run(&format!(". \"$FIXTURES/cases/{file}\"; set_up; case_{name}"));
}

cases!("deadline.sh" by run_once => a_stalled_tracer_ends_the_session);
