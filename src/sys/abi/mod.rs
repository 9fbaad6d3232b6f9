//! Parsers and builders for the kernel's binary formats.
//!
//! Most of the input comes from a program in a session, so it is hostile. Nothing here makes a
//! syscall, and `fuzz/` has a target for each parser of such input.

#![forbid(unsafe_code)]

pub mod binfmt;
pub mod cmsg;
pub mod dirent;
pub mod inotify;
pub mod msghdr;
pub mod sockaddr;

/// Fails the build unless our struct has the size of the kernel's, and each named field its offset.
///
/// The kernel's bindings hold pointers and padding, so safe code cannot convert them to or from
/// bytes. We declare a twin that `zerocopy` can convert, and check it with this.
macro_rules! assert_same_layout {
    ($ours:ty, $kernel:ty, $($field:ident),+) => {
        const _: () = {
            assert!(size_of::<$ours>() == size_of::<$kernel>());
            $(assert!(std::mem::offset_of!($ours, $field) == std::mem::offset_of!($kernel, $field));)+
        };
    };
}
pub(super) use assert_same_layout;

/// The bytes before the first NUL, or all of them if there is none.
fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)
}
