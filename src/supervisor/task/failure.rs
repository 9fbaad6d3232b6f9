//! The two ways in which a call fails.

use crate::label::Label;
use crate::policy::Rule;
use crate::sys::Errno;
use crate::text::Text;

#[derive(Debug)]
pub enum Failure {
    /// What the kernel said, or would have said.
    Kernel(Errno),
    /// A rule forbids the call. The program gets `EACCES`, and the journal the reason.
    Refused(Box<RefusedAccess>),
}

/// Why a syscall was refused, for the journal: the rule, and the object's path and label.
#[derive(Debug)]
pub struct RefusedAccess {
    pub rule: Rule,
    /// The path as the session sees it.
    pub path: Text,
    pub label: Option<Label>,
}

pub type Checked<T> = Result<T, Failure>;

impl Failure {
    pub fn refused(rule: Rule, path: impl AsRef<[u8]>, label: Option<Label>) -> Failure {
        Failure::Refused(Box::new(RefusedAccess { rule, path: Text::new(path), label }))
    }

    /// The failure of a lookup, restated for a call that means to create the name.
    pub fn of_new_name(mut self) -> Failure {
        if let Failure::Refused(refused) = &mut self
            && refused.rule == Rule::ReadUp
        {
            refused.rule = Rule::HiddenName;
        }
        self
    }

    pub fn is(&self, errno: Errno) -> bool {
        matches!(self, Failure::Kernel(error) if *error == errno)
    }
}

impl From<Errno> for Failure {
    fn from(error: Errno) -> Failure {
        Failure::Kernel(error)
    }
}

/// Fails as the kernel would, unless `holds`.
pub fn require(holds: bool, error: Errno) -> Checked<()> {
    if holds { Ok(()) } else { Err(error.into()) }
}
