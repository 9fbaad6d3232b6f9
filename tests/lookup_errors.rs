//! Errors while a label, a tree or its policy is looked up must fail closed.

mod common;

cases!("lookup-errors.sh":
    a_passed_file_whose_directory_cannot_be_opened,
    a_policy_that_cannot_be_looked_up_is_not_replaced,
    another_tree_is_closed_also_when_it_cannot_be_searched,
    a_link_whose_label_cannot_be_stored_is_not_renamed,
);
