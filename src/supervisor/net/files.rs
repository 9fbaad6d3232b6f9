//! The system files about the network that a session is shown in place of the real ones. No check rests on them.

use std::fmt::Write;

use rustc_hash::FxHashSet;

use super::lookup::HOSTS_FILE;
use super::loopback::RESOLVER;
use super::{Network, Reach};
use crate::policy::hosts::{LOCALHOST, LOOPBACK, canonical};
use crate::supervisor::resolve::{Call, Object, Zone};
use crate::supervisor::taint::held_objects;
use crate::supervisor::task::failure::Checked;
use crate::sys::stat::Stat;
use crate::sys::{self, file};

/// The column of the inode number in `/proc/net/tcp` and its like.
const INODE_COLUMN: usize = 9;

impl Network {
    /// What a session that has a resolver reads at this path, if that is not the file there.
    pub fn resolver_file(&self, path: &[u8]) -> Option<String> {
        self.dns.as_ref()?;
        if path == b"/etc/resolv.conf" {
            return Some(format!("nameserver {}\n", RESOLVER.ip()));
        }
        (path == HOSTS_FILE.as_bytes()).then(|| self.hosts_in_session())
    }

    /// The machine's own names, and those of addresses that are open. Every other name is left to the resolver.
    fn hosts_in_session(&self) -> String {
        let machine = rustix::system::uname().nodename().to_string_lossy().to_ascii_lowercase();
        let is_kept = |address, name: &str| {
            name == LOCALHOST && canonical(address) == LOOPBACK
                || self.rules.entry_for(name).is_none() && self.rules.is_address_open(self.label, address)
        };
        let mut text = String::new();
        for (address, name) in self.hosts_file.iter().filter(|(address, name)| is_kept(*address, name)) {
            let _ = writeln!(text, "{address} {name}");
        }
        if self.rules.entry_for(&machine).is_none() {
            let _ = writeln!(text, "{LOOPBACK} {machine}");
        }
        text
    }

    /// For `/proc/net/tcp` and its like, where the session's sockets of that kind are the host's: the lines of the
    /// host's table for those that the session holds.
    pub fn socket_table(&self, call: &Call, object: &Object) -> Checked<Option<String>> {
        if object.zone() != Zone::Proc || !matches!(self.reach, Reach::Direct | Reach::Unlisted) {
            return Ok(None);
        }
        let path = file::path_of_fd(object)?;
        let (name, kind) = match path.rsplit(|&byte| byte == b'/').take(2).collect::<Vec<_>>()[..] {
            [name @ (b"tcp" | b"tcp6"), b"net"] => (name, libc::SOCK_STREAM),
            [name @ (b"udp" | b"udp6"), b"net"] => (name, libc::SOCK_DGRAM),
            _ => return Ok(None),
        };
        if !self.uses_host_socket(libc::AF_INET, kind) {
            return Ok(None);
        }
        let sockets = Stat::of(sys::socket::create(libc::AF_UNIX, libc::SOCK_DGRAM, 0)?)?.device();
        let held: FxHashSet<u64> = held_objects(call.tasks)?
            .objects
            .into_iter()
            .filter(|id| id.device == sockets)
            .map(|id| id.inode)
            .collect();
        let table = std::fs::read_to_string(format!("/proc/self/net/{}", name.escape_ascii()))
            .map_err(|error| sys::errno(&error))?;
        let inode = |line: &str| line.split_whitespace().nth(INODE_COLUMN)?.parse().ok();
        let lines = table.split_inclusive('\n').enumerate();
        let shown = lines.filter(|(index, line)| *index == 0 || inode(line).is_some_and(|inode| held.contains(&inode)));
        Ok(Some(shown.map(|(_, line)| line).collect()))
    }
}
