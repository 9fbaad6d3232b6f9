//! Events as a read of an inotify fd returns them. See inotify(7).

use zerocopy::{Immutable, IntoBytes};

use super::assert_same_layout;

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct InotifyEvent {
    wd: i32,
    mask: u32,
    cookie: u32,
    len: u32,
}
assert_same_layout!(InotifyEvent, linux_raw_sys::general::inotify_event, wd, mask, cookie, len);

/// One event. Like the kernel, this ends a name with a NUL and pads it to a multiple of the header's size.
pub fn event(wd: i32, mask: u32, cookie: u32, name: &[u8]) -> Vec<u8> {
    let padded = if name.is_empty() { 0 } else { (name.len() + 1).next_multiple_of(size_of::<InotifyEvent>()) };
    let mut event = [InotifyEvent { wd, mask, cookie, len: padded as u32 }.as_bytes(), name].concat();
    event.resize(size_of::<InotifyEvent>() + padded, 0);
    event
}
