//! The session's way to the hosts that its label has, and the host's way to its published ports.
//!
//! A session's network namespace has only a loopback, so nothing leaves it unless the supervisor carries it out.
//! [`Reach`] says which of its sockets are the host's instead.
//!
//! | Part | Its job |
//! |---|---|
//! | [`dns`], [`dns_message`], [`files`] | give listed names made-up addresses, and point programs at that resolver |
//! | [`connect`], [`route`], [`lookup`] | decide on a destination, and find its real addresses |
//! | [`dial`], [`loopback`] | connect to the host, and then complete the program's connection |
//! | [`relay`], [`connection`] | move the bytes |
//! | [`server_check`], [`client_hello`] | refuse a TLS ClientHello that names another server |
//! | [`publisher`], [`published`] | `--publish`, and how other sessions reach such a port |

pub mod client_hello;
mod connect;
mod connection;
mod dial;
mod dns;
pub mod dns_message;
mod files;
mod lookup;
mod loopback;
mod published;
mod publisher;
mod relay;
mod route;
mod server_check;

use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::taint::{RELAY_PORT, Recorder};
use crate::label::Label;
use crate::policy::hosts::HostRules;
use crate::sys::Errno;
use crate::tree::Tree;
use dns::DnsServer;
use lookup::LookupCache;
use loopback::{LOOPBACKS, SessionLoopback};
use published::SessionIdentity;
use publisher::Publisher;
use relay::Relay;

const NO_SOCK_DIAG: &str = "the kernel cannot look up TCP sockets: load the module tcp_diag (CONFIG_INET_DIAG)";

/// What a session can reach, and how.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Without `--net`: only its own loopback.
    Loopback,
    /// The hosts that are listed at its label. TCP is relayed, names go to the session's resolver, and nothing else leaves.
    Listed,
    /// Also the hosts that are not listed. TCP is relayed, and its other sockets are the host's.
    Unlisted,
    /// Every host, since none is listed, and it publishes no port. All its Internet sockets are the host's.
    Direct,
}

impl Reach {
    /// Checks `--net` and `--publish`.
    pub fn of(tree: &Tree, label: &Label, has_network: bool, published: &[u16]) -> Result<Reach> {
        ensure!(
            published.is_empty() || tree.site_group.is_none(),
            "--publish is for personal trees only, since a site's user could read the port outside any session: \
             run the client in the session"
        );
        let (rules, policy) = (&tree.policy.hosts, &tree.policy);
        if !has_network {
            return Ok(Reach::Loopback);
        } else if rules.are_unlisted_open(label) {
            return Ok(if rules.listed.is_empty() && published.is_empty() { Reach::Direct } else { Reach::Unlisted });
        }
        let unlisted = match &rules.unlisted {
            Some(labels) if labels.low == labels.high => format!("at {}", policy.describe(&labels.low)),
            Some(labels) => format!("at {labels}"),
            None => "closed".to_owned(),
        };
        ensure!(
            rules.is_any_open(label) || SessionIdentity::new(tree, label)?.has_published_port(),
            "the network is {unlisted}, so a session at {} cannot use it: leave out --net, start the session at a \
             host's label, or list a host at this one under [hosts] in .mls/policy.toml",
            policy.describe(label),
        );
        Ok(Reach::Listed)
    }

    pub fn is_relayed(self) -> bool {
        matches!(self, Reach::Listed | Reach::Unlisted)
    }
}

pub struct Network {
    pub reach: Reach,
    rules: &'static HostRules,
    label: &'static Label,
    identity: SessionIdentity,
    /// The machine's hosts file, as it was when the session started.
    hosts_file: Vec<(IpAddr, String)>,
    lookups: LookupCache,
    dns: Option<DnsServer>,
    relay: Option<Relay>,
    publishers: Vec<Publisher>,
    /// The destination that was last given to a relayed socket with each own address.
    peers: Mutex<FxHashMap<SocketAddr, SocketAddr>>,
    _silent_listeners: Vec<OwnedFd>,
}

impl Network {
    /// Makes the sockets, in the network namespace of `init` and on the host.
    pub fn new(
        tree: &'static Tree,
        label: &'static Label,
        reach: Reach,
        published: &[u16],
        init: i32,
    ) -> Result<Network> {
        let publishers = published.iter().map(|&port| Publisher::new(port)).collect::<Result<Vec<_>>>()?;
        let (mut relay, mut dns, mut silent_listeners) = (None, None, Vec::new());
        if reach.is_relayed() || !publishers.is_empty() {
            let loopback = SessionLoopback::of(init).context("cannot make a socket in the session's network")?;
            for address in LOOPBACKS.into_iter().filter(|_| reach.is_relayed()) {
                match loopback.silent_listener(address) {
                    Err(Errno::AFNOSUPPORT | Errno::ADDRNOTAVAIL) if address.is_ipv6() => {}
                    listener => silent_listeners.push(listener.context("cannot start the session's relay")?),
                }
            }
            ensure!(!reach.is_relayed() || loopback.is_listening((LOOPBACKS[0], RELAY_PORT).into())?, NO_SOCK_DIAG);
            if reach == Reach::Listed {
                dns = Some(DnsServer::new(loopback.resolver_socket().context("cannot start the session's resolver")?));
            }
            relay = Some(Relay::new(loopback)?);
        }
        Ok(Network {
            reach,
            rules: &tree.policy.hosts,
            label,
            identity: SessionIdentity::new(tree, label)?,
            hosts_file: if reach.is_relayed() { lookup::hosts_file() } else { Vec::new() },
            lookups: LookupCache::default(),
            dns,
            relay,
            publishers,
            peers: Mutex::default(),
            _silent_listeners: silent_listeners,
        })
    }

    /// Starts the threads.
    pub fn start(&'static self, recorder: &'static Recorder) -> std::io::Result<()> {
        let thread = std::thread::Builder::new;
        if let Some(dns) = &self.dns {
            thread().spawn(|| dns.serve(self.rules, self.label, recorder))?;
        }
        if let Some(relay) = &self.relay {
            thread().spawn(|| relay.run())?;
            for publisher in &self.publishers {
                thread().spawn(|| publisher.serve(&self.identity, relay))?;
            }
        }
        Ok(())
    }

    /// Call when the session's processes have ended, to pass on the last of what they sent.
    pub fn finish(&self) {
        self.relay.iter().for_each(Relay::drain);
    }

    /// Whether the session's sockets of this family and type are in the host's network namespace.
    pub fn uses_host_socket(&self, family: i32, kind: i32) -> bool {
        let is_stream = kind & !(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) == libc::SOCK_STREAM;
        family != libc::AF_UNIX && (self.reach == Reach::Direct || self.reach == Reach::Unlisted && !is_stream)
    }
}
