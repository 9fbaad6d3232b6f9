//! Moving objects from a user's home at one label to their home at another.

use std::os::fd::AsFd;

use anyhow::{Context, Error};
use rustix::fs::{AtFlags, Mode, RenameFlags};

use super::object::OpenObject;
use super::survey::{Cursor, Survey, SurveyedHome};
use crate::downgrade::{ItemOutcome, Plan};
use crate::label::Label;
use crate::provenance::Kind;
use crate::sys::privilege::with_dac_override;
use crate::sys::stat::Stat;
use crate::sys::{self, Errno};
use crate::text::Text;
use crate::tree::TreeLock;
use crate::tree::xattrs::{Location, Xattrs};

/// Moves what a plan has lowered in a home at L to `from-L/` in the home at its new label.
pub(super) fn lowered(cursor: &mut Cursor<'_>, survey: &Survey, plan: &Plan) -> Vec<Error> {
    let new_label = |index: usize| match &plan.outcomes[index] {
        Some(ItemOutcome::Lowered { to, .. }) => Some(to),
        _ => None,
    };
    let moves = plan.order.iter().filter_map(|&index| {
        let (home, to) = (survey.home(index)?, new_label(index)?);
        let goes_with_its_directory = survey.entries[index].parent.and_then(new_label) == Some(to);
        let from = Text::new([b"from-", home.name.bytes()].concat());
        let names: Vec<_> = [&from].into_iter().chain(survey.names(index)).collect();
        (home.label != *to && !goes_with_its_directory).then(|| move_to_home(cursor, survey, index, to, &names))
    });
    moves.filter_map(Result::err).collect()
}

/// Moves an entry to the path `names` in its user's home at `label`. A session may have planted anything there, so
/// nothing is replaced and no link is followed: a name that is taken gets a number.
pub(super) fn move_to_home(
    cursor: &mut Cursor<'_>,
    survey: &Survey,
    index: usize,
    label: &Label,
    names: &[&Text],
) -> anyhow::Result<()> {
    let tree = cursor.tree;
    let mut move_to_home = || {
        let (home, (name, above)) = survey.home(index).zip(names.split_last()).ok_or(Errno::INVAL)?;
        let top = tree.home(home.uid, home.gid, label)?;
        let lock = tree.lock()?;
        let mut directory = OpenObject::root(tree, top)?;
        for name in above {
            directory = under_a_free_name(name, |name| open_or_make_directory(&lock, &directory, name, home, label))?;
        }
        let found = cursor.open(survey, index)?;
        under_a_free_name(name, |name| rename(&lock, &found, &directory, name))
    };
    move_to_home().with_context(|| format!("cannot move {} to its owner's home at {label}", survey.name(tree, index)))
}

/// Tries `name`, then `name.1`, `name.2` and so on, while the answer is `EEXIST`.
fn under_a_free_name<T>(name: &Text, mut work: impl FnMut(&Text) -> sys::Result<T>) -> sys::Result<T> {
    let stem = &name.bytes()[..name.bytes().len().min(240)];
    let numbered = (1..u32::MAX).map(|number| Text::new([stem, format!(".{number}").as_bytes()].concat()));
    let mut tries = [name.clone()].into_iter().chain(numbered).map(|name| work(&name));
    tries.find(|tried| !matches!(tried, Err(Errno::EXIST))).unwrap_or(Err(Errno::EXIST))
}

/// Opens the directory `name`, and makes it for the home's user if it is missing. The answer is `EEXIST` if the
/// name is anything but a directory at `label`.
fn open_or_make_directory(
    lock: &TreeLock<'_>,
    parent: &OpenObject,
    name: &Text,
    home: &SurveyedHome,
    label: &Label,
) -> sys::Result<OpenObject> {
    let made = with_dac_override(|| rustix::fs::mkdirat(&parent.fd, name.bytes(), Mode::RWXU));
    made.or_else(|error| if error == Errno::EXIST { Ok(()) } else { Err(error) })?;
    let found = parent.child(lock.tree, name, made.is_ok())?;
    if found.info.kind != Kind::Directory || found.info.label.as_ref() != Some(label) {
        return Err(Errno::EXIST);
    }
    if made.is_ok() {
        if found.stat.uid() != home.uid {
            std::os::unix::fs::fchown(found.reader()?, Some(home.uid), Some(home.gid))
                .map_err(|error| sys::errno(&error))?;
        }
        found.set_xattrs(lock, &Xattrs { label: Some(label.clone()), ..Xattrs::default() })?;
    }
    Ok(found)
}

fn rename(lock: &TreeLock<'_>, found: &OpenObject, directory: &OpenObject, name: &Text) -> sys::Result<()> {
    if with_dac_override(|| Stat::entry(directory.fd.as_fd(), name.bytes())).is_ok() {
        return Err(Errno::EXIST);
    }
    let (from, old_name) = found.location().entry.ok_or(Errno::INVAL)?;
    lock.add_name(
        Location { entry: Some((directory.fd.as_fd(), name.bytes())), ..found.location() },
        &found.info.xattrs,
    )?;
    with_dac_override(|| {
        rustix::fs::renameat_with(from, old_name, &directory.fd, name.bytes(), RenameFlags::NOREPLACE)
    })?;
    lock.remove_name(found.location(), false);
    Ok(())
}

/// Removes the directories that were made to hold an entry, as far as they are empty now.
pub(super) fn remove_empty_parents(cursor: &mut Cursor<'_>, survey: &Survey, index: usize) {
    let is_made =
        |&above: &usize| survey.entries[above].parent.is_some() && survey.entries[above].info.owner().is_none();
    // The first failure is normally `ENOTEMPTY`, which ends the work. A directory that is left does no harm.
    let _ = survey.ancestors(index).skip(1).take_while(is_made).try_for_each(|above| {
        let _lock = cursor.tree.lock()?;
        let found = cursor.open(survey, above)?;
        let (parent, name) = found.location().entry.ok_or(Errno::INVAL)?;
        rustix::fs::unlinkat(parent, name, AtFlags::REMOVEDIR)
    });
}
