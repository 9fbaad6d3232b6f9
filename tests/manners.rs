//! Labels as typed, policies as saved, and messages that name the remedy.

mod common;

cases!("manners.sh":
    names_from_the_policy_stand_for_labels,
    a_policy_saved_as_utf16_is_the_same_policy,
    a_faulty_policy_stops_the_start,
    a_mistyped_label_makes_no_tree,
    state_that_cannot_be_trusted_is_refused,
    a_tree_made_under_a_label_keeps_it,
    a_file_system_without_attributes_is_named,
    a_missing_kernel_feature_is_named_with_its_remedy,
    a_container_that_masks_proc_is_named,
    why_tells_the_officer_everything,
    why_tells_a_session_only_its_own,
    only_a_failure_points_to_why,
    the_prompt_has_the_label_whatever_the_rc_file_does,
    commands_that_need_the_outside_say_so,
    colour_is_for_terminals,
    a_closed_pipe_is_quiet_and_a_full_disk_is_not,
    the_log_is_there_when_asked_for,
    each_command_has_examples_a_page_and_completions,
);
