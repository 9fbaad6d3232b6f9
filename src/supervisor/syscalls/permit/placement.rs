//! What the policy's rules and the remembered names ask when an object gets a name, or loses one.
//! The caller holds the tree's lock, and has looked the directory up under it.

use std::os::fd::AsFd;

use rustix::fs::FileType;

use crate::policy::Rule;
use crate::supervisor::resolve::{Call, Object, Zone};
use crate::supervisor::task::failure::{Checked, Failure};
use crate::sys::Errno;
use crate::sys::stat::Stat;
use crate::tree::xattrs::Xattrs;
use crate::tree::{Remembered, TreeLock, companions_of, is_reserved, originals_of};

/// Checks that the session may put an object of this kind under `name`.
pub fn check(call: &Call, directory: &Object, name: &[u8], kind: FileType) -> Checked<()> {
    let (subject, above) = (call.subject(), &directory.effective);
    let is_closed = |record: Remembered| {
        subject.may_read(&record.label).is_err() || record.seal.is_some_and(|it| subject.may_open_sealed(&it).is_err())
    };
    // An editor writes into a backup file that is already there, which would then keep our lower label. And while
    // it has moved the file itself to its backup's name, the same holds for the file's name.
    let would_catch_a_save = above.place.remembered_for_original(name).is_some_and(is_closed)
        || above.place.remembered(name).is_some_and(is_closed) && !companions_of(directory.as_fd(), name)?.is_empty()
        || has_hidden_original(call, directory, name)?;
    let rule = if above.place.entry(name, kind == FileType::Directory).rules.is_readonly {
        Rule::ReadOnly
    } else if would_catch_a_save {
        Rule::Companion
    } else if kind == FileType::Symlink && above.forbids_link(name, &subject.label) {
        Rule::RedirectingLink
    } else {
        return Ok(());
    };
    Err(Failure::refused(rule, directory.path_of(name), None))
}

/// Whether `name` is a companion of an entry that the session may not see. One that a rule labels has no record.
fn has_hidden_original(call: &Call, directory: &Object, name: &[u8]) -> Checked<bool> {
    for original in originals_of(name).filter(|it| directory.zone() == Zone::Tree && !is_reserved(it)) {
        match call.resolver().is_listed(directory, original) {
            Ok(true) | Err(Errno::NOENT) => {}
            is_listed => return Ok(!is_listed?),
        }
    }
    Ok(false)
}

fn record_for(directory: &Object, object: &Object) -> Option<Remembered> {
    let record = directory.effective.record_for(object.effective.label.as_ref(), object.seal());
    record.filter(|_| directory.zone() == Zone::Tree)
}

/// Call before a link or rename, so that it is not made if its name cannot be remembered.
pub fn before_naming(lock: &TreeLock<'_>, directory: &Object, name: &[u8], object: &Object) -> Checked<()> {
    Ok(record_for(directory, object).map_or(Ok(()), |it| lock.remember_at_least(directory.as_fd(), name, it))?)
}

/// Call once `object` has `name`. A higher record that was left there ends only now: until then, the
/// owner could have saved a file under that name.
pub fn named(call: &Call, lock: &TreeLock<'_>, directory: &Object, name: &[u8], object: &Object) -> Checked<()> {
    let (resolver, above) = (call.resolver(), &directory.effective);
    if directory.zone() != Zone::Tree {
        return Ok(());
    }
    if let Some(old) = above.place.remembered(name).filter(|old| !call.subject().label.dominates(&old.label)) {
        resolver.warnings.note_too_low(directory.path_of(name), Some(old.label));
    }
    lock.remember((directory.as_fd(), above), name, record_for(directory, object))?;
    let own = Xattrs { label: object.effective.label.clone(), ..Xattrs::default() };
    let label = above.of_entry(Some(name), object.stat.is_directory(), &Ok(own));
    resolver.warnings.note_named(call.subject(), &label, || directory.path_of(name));
    if above.label.as_ref() != Some(&call.subject().label) {
        resolver.note_added_to_lower(directory);
    }
    Ok(())
}

/// Call once the session has removed `object` from `name`, or moved it away.
pub fn unnamed(call: &Call, lock: &TreeLock<'_>, directory: &Object, name: &[u8], object: &Object) -> Checked<()> {
    if directory.zone() != Zone::Tree {
        return Ok(());
    }
    let (fd, above) = (directory.as_fd(), &directory.effective);
    if object.stat.is_directory() && object.effective.place.has_names() {
        lock.forget_names((fd, name), &call.subject().label)?;
    }
    // Another session may have made the record a moment ago, so it is looked for whenever there should be one.
    if record_for(directory, object).is_some() || above.place.remembered(name).is_some() {
        lock.set_name(fd, name, None)?;
    }
    Ok(())
}

/// For a failure of [`named`] or [`unnamed`] after a syscall that cannot be undone. A record is then too high.
pub fn or_warn(recorded: Checked<()>) {
    if let Err(failure) = recorded {
        tracing::warn!("cannot end a remembered name: {failure:?}");
    }
}

/// Remembers the name of an object that got its label by `setfattr`, or its name outside any session.
pub fn remember_found(call: &Call, object: &Object) -> Checked<()> {
    if !object.effective.is_unremembered || object.entry.is_none() || object.zone() == Zone::Home {
        return Ok(());
    }
    let lock = call.tree().lock()?;
    let (directory, name) = call.resolver().parent_and_name(object)?;
    // It may have been lowered, renamed or removed since its lookup.
    let own = call.resolver().store().read(object.location())?;
    let is_there = Stat::entry(directory.as_fd(), &name).is_ok_and(|now| now.file_id() == object.stat.file_id());
    let record = directory.effective.record_for(own.label.as_ref(), own.seal.as_ref()).filter(|_| is_there);
    Ok(record.map_or(Ok(()), |record| lock.remember_at_least(directory.as_fd(), &name, record))?)
}
