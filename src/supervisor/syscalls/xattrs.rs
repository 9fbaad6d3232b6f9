//! Extended attributes. They count as content. Of ours, a session can read the label and nothing else.

use std::ffi::{CStr, CString};
use std::os::fd::AsFd;

use rustix::fs::XattrFlags;

use super::copy_up::{self, CopyUpCause};
use super::replays::Replays;
use super::{permit, query};
use crate::policy::Rule;
use crate::supervisor::resolve::Call;
use crate::supervisor::resolve::{Object, Zone};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::call::{DONE, ObjectArg, Reply};
use crate::supervisor::task::failure::{Checked, require};
use crate::sys::xattr::{self, LARGEST};
use crate::sys::{self, Errno};
use crate::tree::content::{counts_as_content, is_privileged_xattr};
use crate::tree::xattrs::is_ours;

/// A buffer's address and size.
type Buffer = (u64, u64);

/// A POSIX ACL of at most this size has only the three base entries, and the kernel stores it as the mode.
const PLAIN_ACL: usize = 28;

/// Copies an xattr's name from the tracee.
fn key(call: &Call, address: u64) -> Checked<CString> {
    let key = call.task.read_string(address, 256, Errno::RANGE)?;
    require(!key.is_empty(), Errno::RANGE)?;
    CString::new(key).map_err(|_| Errno::INVAL.into())
}

/// Copies a result to the tracee's buffer. With a size of 0, only its length is returned.
fn copy_out(call: &Call, value: &[u8], (address, size): Buffer) -> Checked<Reply> {
    if size > 0 && !value.is_empty() {
        require(value.len() as u64 <= size, Errno::RANGE)?;
        call.task.write(address, value)?;
    }
    Ok(Reply::Value(value.len() as i64))
}

/// Checks and records that the tracee reads an object's xattrs.
fn record_read(call: &Call, recorder: &Recorder, object: &Object) -> Checked<()> {
    object.readable(call.subject())?;
    if object.zone() == Zone::Unlocated && !call.inherited.is_unlabelled_inherited(object) {
        return Err(object.refusal(Rule::System));
    }
    recorder.reading_metadata(&call.task, call.tasks, object)
}

/// Whether an xattr's name is itself content. Those of `system.*` are fixed by the kernel.
fn is_chosen_name(key: &CStr) -> bool {
    counts_as_content(key.to_bytes()) && !key.to_bytes().starts_with(b"system.")
}

/// The `getxattr` family. It also answers the queries of `mls`, and gives the effective label by its xattr's name.
pub fn get(
    call: &Call,
    recorder: &Recorder,
    replays: &Replays,
    name: ObjectArg,
    key_address: u64,
    buffer: Buffer,
) -> Checked<Reply> {
    let (key, object) = (key(call, key_address)?, call.object(name)?);
    let value = if let Some(answer) = query::answer(call, recorder, replays, &object, key.to_bytes(), buffer) {
        answer?
    } else if *key == *call.resolver().store().label_xattr() {
        object.effective.label.as_ref().ok_or(Errno::NODATA)?.to_string().into_bytes()
    } else {
        require(!is_ours(key.to_bytes()), Errno::NODATA)?;
        let value = xattr::get(object.as_fd(), &key);
        // That a name is missing also tells something of the names that are there.
        let is_content = match &value {
            Ok(_) => counts_as_content(key.to_bytes()),
            Err(Errno::NODATA) if is_chosen_name(&key) => {
                xattr::names(&xattr::list(object.as_fd())?).any(is_chosen_name)
            }
            Err(_) => false,
        };
        if is_content {
            record_read(call, recorder, &object)?;
        }
        value?
    };
    copy_out(call, &value, buffer)
}

pub fn get_at(call: &Call, recorder: &Recorder, replays: &Replays, name: ObjectArg) -> Checked<Reply> {
    let [address, size] = call.extensible(call.word(4), call.word(5))?;
    require(size >> 32 == 0, Errno::INVAL)?;
    get(call, recorder, replays, name, call.word(3), (address, size))
}

/// The `listxattr` family, without our own xattrs.
pub fn list(call: &Call, recorder: &Recorder, name: ObjectArg, buffer: Buffer) -> Checked<Reply> {
    let object = call.object(name)?;
    let all = xattr::list(object.as_fd())?;
    let mut shown: Vec<_> = xattr::names(&all).filter(|key| !is_ours(key.to_bytes())).collect();
    // The kernel lists names in the order in which they were set, which `copy` evidence does not compare.
    shown.sort();
    if shown.iter().copied().any(is_chosen_name) {
        record_read(call, recorder, &object)?;
    }
    copy_out(call, &shown.into_iter().map(CStr::to_bytes_with_nul).collect::<Vec<_>>().concat(), buffer)
}

/// The object whose xattr is to change. Whether that takes write permission or ownership is left to the kernel.
fn object_to_change(call: &Call, recorder: &Recorder, name: ObjectArg) -> Checked<Object> {
    copy_up::object(call, recorder, call.object(name)?, CopyUpCause::Metadata)
}

/// Checks a change of an xattr and makes it with `apply`. If `is_content`, it is recorded as a write.
fn change(
    call: &Call,
    recorder: &Recorder,
    object: &Object,
    key: &CStr,
    is_content: bool,
    apply: impl FnOnce() -> sys::Result<()>,
) -> Checked<Reply> {
    if is_ours(key.to_bytes()) {
        return Err(object.refusal(Rule::OwnAttribute));
    }
    permit::change(call, object)?;
    // These are not compared or followed. `cp -a` and `mv` go on quietly when SELinux's is not supported.
    require(key != c"security.selinux", Errno::NOTSUP)?;
    require(!is_privileged_xattr(key.to_bytes()), Errno::PERM)?;
    match is_content {
        true => recorder.set_xattr(&call.task, object, apply)?,
        false => apply()?,
    }
    DONE
}

pub fn set(
    call: &Call,
    recorder: &Recorder,
    name: ObjectArg,
    key_address: u64,
    (address, size): Buffer,
    flags: i32,
) -> Checked<Reply> {
    require(flags & !(libc::XATTR_CREATE | libc::XATTR_REPLACE) == 0, Errno::INVAL)?;
    let key = key(call, key_address)?;
    require(size <= LARGEST as u64, Errno::TOOBIG)?;
    let (value, object) = (call.bytes(address, size as usize)?, object_to_change(call, recorder, name)?);
    // Such an ACL is a mere `chmod` only if it replaces none. If we cannot tell, it is recorded as a write.
    let is_mode = *key == *c"system.posix_acl_access"
        && value.len() <= PLAIN_ACL
        && matches!(xattr::get(object.as_fd(), &key), Err(Errno::NODATA | Errno::NOTSUP));
    let apply = || xattr::set(object.as_fd(), &key, &value, XattrFlags::from_bits_retain(flags as u32));
    change(call, recorder, &object, &key, counts_as_content(key.to_bytes()) && !is_mode, apply)
}

pub fn set_at(call: &Call, recorder: &Recorder, name: ObjectArg) -> Checked<Reply> {
    let [address, size_and_flags] = call.extensible(call.word(4), call.word(5))?;
    set(call, recorder, name, call.word(3), (address, size_and_flags & 0xffff_ffff), (size_and_flags >> 32) as i32)
}

pub fn remove(call: &Call, recorder: &Recorder, name: ObjectArg, key_address: u64) -> Checked<Reply> {
    let (key, object) = (key(call, key_address)?, object_to_change(call, recorder, name)?);
    let is_content = counts_as_content(key.to_bytes()) && xattr::get(object.as_fd(), &key) != Err(Errno::NODATA);
    change(call, recorder, &object, &key, is_content, || xattr::remove(object.as_fd(), &key))
}
