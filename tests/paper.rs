//! The main job, end to end.

mod common;

cases!("paper.sh":
    the_example_gives_the_papers_figures,
    a_second_demotion_lowers_only_what_is_private,
    an_empty_directory_needs_no_set_up,
    first_sessions_may_race,
    wide_directories_give_way_to_one_in_the_home,
    a_session_starts_inside_its_tree,
    the_exit_status_is_the_commands,
);
