//! The devices that a session may open.

use rustix::fs::FileType;

use crate::supervisor::resolve::{Object, Zone};

/// The names in a session's `/dev` that are the host's devices.
pub const HOST_DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];
pub const ZERO: (u32, u32) = (1, 5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    /// Nothing that is written to it can be read from it.
    Harmless,
    /// `/dev/tty`. A descriptor of it is always of the terminal that started the session.
    CallersTerminal,
    /// The master side of one of the session's own pseudo-terminals.
    Master,
    Slave(u32),
}

impl Device {
    /// Classifies a character device by its number. None for any device that a session may not open.
    pub fn of(object: &Object) -> Option<Device> {
        match (object.stat.rdev(), object.zone()) {
            _ if object.stat.kind() != FileType::CharacterDevice => None,
            ((1, 3 | 5 | 7 | 8 | 9), _) => Some(Device::Harmless),
            ((5, 0), _) => Some(Device::CallersTerminal),
            ((5, 2), Zone::Terminals) => Some(Device::Master),
            ((_, number), Zone::Terminals) => Some(Device::Slave(number)),
            _ => None,
        }
    }
}
