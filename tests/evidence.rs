//! What `copy` evidence and seals count as content, and raises that outlast their source.

mod common;

cases!("evidence.sh":
    xattrs_of_any_namespace_are_content,
    xattrs_tell_nothing_by_their_order_or_absence,
    privileged_xattrs_are_refused,
    a_layout_that_hides_something_is_no_copy,
    a_layout_that_changed_behind_the_journal_stays,
    a_layout_is_followed_or_refused_when_it_is_read,
    ordinary_copies_are_lowered_in_any_layout,
    a_seal_follows_into_xattrs_and_inode_flags,
    a_mapping_on_overlayfs_is_a_writer,
    a_raised_directory_covers_hard_links_from_outside_it,
    a_raise_outlasts_what_a_session_does_to_the_source,
    a_raise_outlasts_what_is_done_outside,
);
