//! Holds back a connection's first bytes until it is known which server they name, since one address can serve many.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::client_hello::{self, FirstBytes};
use crate::label::Label;
use crate::policy::Rule;
use crate::policy::hosts::{HostPermit, HostRules};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::RefusedAccess;
use crate::text::Text;

/// How long a ClientHello may take from its first byte.
const TIMEOUT: Duration = Duration::from_secs(10);

pub enum CheckOutcome {
    Pending,
    Passed,
    Refused,
}

pub struct ServerCheck {
    pub rules: &'static HostRules,
    pub label: &'static Label,
    pub recorder: &'static Recorder,
    pub permit: HostPermit,
    /// The thread that connected.
    pub task: Arc<Task>,
    pub deadline: Option<Instant>,
}

impl ServerCheck {
    /// Judges all that the program has sent so far, and journals a refusal.
    pub fn judge(&mut self, bytes: &[u8]) -> CheckOutcome {
        let (rule, host) = match client_hello::parse(bytes) {
            FirstBytes::NoServer => return CheckOutcome::Passed,
            FirstBytes::Server(name) if self.rules.allows_server(self.label, &self.permit, &name) => {
                return CheckOutcome::Passed;
            }
            FirstBytes::Server(name) => (Rule::ServerName, format!("{name}:{}", self.permit.port)),
            FirstBytes::Incomplete if Instant::now() < *self.deadline.get_or_insert(Instant::now() + TIMEOUT) => {
                return CheckOutcome::Pending;
            }
            FirstBytes::Incomplete | FirstBytes::Malformed => (Rule::ClientHello, self.permit.host.clone()),
        };
        self.recorder.refused(&self.task, "TLS", RefusedAccess { rule, path: Text::new(host), label: None });
        CheckOutcome::Refused
    }
}
