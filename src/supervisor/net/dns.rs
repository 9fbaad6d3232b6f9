//! The session's resolver. It gives each open name a made-up address, and never asks anyone: a name is looked up
//! outside only when the session connects to it.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;

use indexmap::IndexSet;
use parking_lot::Mutex;
use simple_dns::RCODE;

use super::dns_message::{MAX_QUERY, reply_to};
use super::loopback::LOOPBACKS;
use crate::label::Label;
use crate::policy::Rule;
use crate::policy::hosts::{HostRules, LOCALHOST};
use crate::supervisor::taint::Recorder;
use crate::supervisor::task::Task;
use crate::supervisor::task::failure::RefusedAccess;
use crate::text::Text;

const MAX_NAMES: usize = 32_000;
/// Made-up addresses count up from these. One is in the block for benchmarks (RFC 2544), the other unique local.
const FIRST_IPV4: u32 = Ipv4Addr::new(198, 19, 128, 1).to_bits();
const FIRST_IPV6: u128 = Ipv6Addr::new(0xfd6d, 0x6c73, 0, 0, 0, 0, 0, 1).to_bits();
const MAX_CLIENTS: usize = 64;

pub struct DnsServer {
    socket: UdpSocket,
    /// The names that have been given addresses, in that order.
    names: Mutex<IndexSet<String>>,
    /// The threads that addressed the resolver last, each with its socket's port, to say whose lookup was refused.
    clients: Mutex<VecDeque<(u16, Arc<Task>)>>,
}

impl DnsServer {
    pub fn new(socket: UdpSocket) -> DnsServer {
        DnsServer { socket, names: Mutex::default(), clients: Mutex::default() }
    }

    /// The name to which a made-up address was given.
    pub fn name_at(&self, address: IpAddr) -> Option<String> {
        let index = match address.to_canonical() {
            IpAddr::V4(four) => four.to_bits().checked_sub(FIRST_IPV4)?.into(),
            IpAddr::V6(six) => six.to_bits().checked_sub(FIRST_IPV6)?,
        };
        self.names.lock().get_index(index.try_into().ok()?).cloned()
    }

    fn made_up_addresses(&self, name: &str) -> Result<[IpAddr; 2], RCODE> {
        let mut names = self.names.lock();
        if names.len() >= MAX_NAMES && !names.contains(name) {
            return Err(RCODE::ServerFailure);
        }
        let index = names.insert_full(name.to_owned()).0 as u32;
        Ok([Ipv4Addr::from_bits(FIRST_IPV4 + index).into(), Ipv6Addr::from_bits(FIRST_IPV6 + u128::from(index)).into()])
    }

    /// Call when a thread addresses the resolver. `port` is 0 if its socket has none yet.
    pub fn note_client(&self, port: u16, task: &Arc<Task>) {
        let mut clients = self.clients.lock();
        clients.truncate(MAX_CLIENTS - 1);
        clients.push_front((port, task.clone()));
    }

    fn client(&self, port: u16) -> Option<Arc<Task>> {
        let clients = self.clients.lock();
        clients.iter().find(|(its, _)| *its == port).or(clients.front()).map(|(_, task)| task.clone())
    }

    /// The resolver's thread.
    pub fn serve(&self, rules: &HostRules, label: &Label, recorder: &Recorder) -> ! {
        let mut query = [0; MAX_QUERY];
        loop {
            let Ok((length, client)) = self.socket.recv_from(&mut query) else { continue };
            let reply = reply_to(&query[..length], |name| {
                if name == LOCALHOST {
                    return Ok(LOOPBACKS);
                } else if rules.is_name_open(label, name) {
                    return self.made_up_addresses(name);
                }
                if let Some(task) = self.client(client.port()) {
                    let refused = RefusedAccess { rule: Rule::Host, path: Text::new(name), label: None };
                    recorder.refused(&task, "lookup", refused);
                }
                Err(RCODE::NameError)
            });
            // A client whose reply is lost asks again.
            let _ = reply.map(|reply| self.socket.send_to(&reply, client));
        }
    }
}
