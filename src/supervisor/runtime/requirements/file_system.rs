//! What a tree needs of its file system, and where to keep one instead.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, XattrFlags};

use super::{ProbeResult, finding, sysctl};
use crate::sys::file::{ReadLease, reopen};
use crate::sys::{self, xattr};
use crate::tree::STAGING;

const ELSEWHERE: &str = "keep the tree on ext4, XFS or Btrfs";

/// Tries the file system that holds `directory`. The error is that no file can be made there.
pub fn of_file_system(directory: &Path) -> std::io::Result<Vec<ProbeResult>> {
    let path = directory.join(format!("{STAGING}{:x}", sys::random()));
    let flags = OFlags::RDONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(&path, flags, Mode::RUSR | Mode::WUSR)?);
    let labelled = xattr::set(file.as_fd(), c"user.mls.label", b"0", XattrFlags::empty());
    let leased = reopen(&file, OFlags::RDONLY).and_then(|reader| ReadLease::take(reader.as_fd()).map(drop));
    let mount = mount_of(&file).unwrap_or_default();
    // NFS keeps a removed file under another name for as long as it is open.
    drop(file);
    std::fs::remove_file(path)?;

    let local = ProbeResult { feature: "a local file system".to_owned(), fault: why_not_local(&mount) };
    if local.fault.is_some() {
        return Ok(vec![local]);
    }
    Ok(vec![
        local,
        finding("extended attributes", labelled, |_| match mount.starts_with("tmpfs ") {
            true => format!("tmpfs has them from Linux 6.6: {ELSEWHERE}"),
            false => ELSEWHERE.into(),
        }),
        finding("file leases", leased, |_| match sysctl("fs.leases-enable") {
            Some(0) => "run `sudo sysctl fs.leases-enable=1`".into(),
            _ => ELSEWHERE.into(),
        }),
    ])
}

/// The type, source and options of a file's mount: the end of its line in `/proc/self/mountinfo`.
fn mount_of(file: &File) -> Option<String> {
    let id = rustix::fs::statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let mounts = std::fs::read("/proc/self/mountinfo").ok()?;
    let mounts = String::from_utf8_lossy(&mounts);
    let line = mounts.lines().find(|line| line.starts_with(&format!("{id} ")))?;
    Some(line.split_once(" - ")?.1.to_owned())
}

/// No probe can tell this. Such a file system may hold xattrs and grant leases, and still let another
/// system change a label or a file without this kernel's knowing.
fn why_not_local(mount: &str) -> Option<String> {
    const UNSEEN: &str = "where a label or a file can change unseen";
    match mount.split(' ').next()? {
        "9p" | "virtiofs" | "drvfs" if mount.contains("drvfs") => Some(format!(
            "this is a Windows drive under WSL, {UNSEEN}: keep the tree in Linux's own files, such as your home \
             (`cd ~`), and not under /mnt"
        )),
        "nfs" | "nfs4" => Some(format!("this is NFS, {UNSEEN}: {ELSEWHERE}, on a disk of this machine")),
        "cifs" | "smb3" => Some(format!("this is an SMB share, {UNSEEN}: {ELSEWHERE}, on a disk of this machine")),
        "9p" | "virtiofs" => Some(format!(
            "this directory is shared by the virtual machine's host, {UNSEEN}: {ELSEWHERE}, on the machine's own disk"
        )),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shared_file_system_is_named() {
        for (mount, expected) in [
            (r"9p C:\134 rw,dirsync,aname=drvfs;path=C:\;uid=1000;gid=1000,trans=fd,rfd=5,wfd=5", "Windows drive"),
            ("9p drvfs rw,dirsync,trans=virtio", "Windows drive"),
            ("nfs4 server:/drvfs rw,vers=4.2", "NFS"),
            ("virtiofs mount0 rw", "virtual machine's host"),
        ] {
            assert!(why_not_local(mount).unwrap().contains(expected), "{mount}");
        }
        assert_eq!(why_not_local("ext4 /dev/mapper/drvfs rw"), None);
        assert!(mount_of(&File::open("/proc/self/status").unwrap()).unwrap().starts_with("proc "));
    }
}
