//! The decision on a destination: whether the session may reach it, and at which real addresses.

use std::collections::VecDeque;
use std::net::{SocketAddr, UdpSocket};

use super::Network;
use super::loopback::LOOPBACKS;
use super::published::Publication;
use crate::policy::Rule;
use crate::policy::hosts::{HostPermit, HostRefusal, LOOPBACK, canonical, host_key};
use crate::supervisor::task::call::RawCall;
use crate::supervisor::task::failure::{Checked, Failure};
use crate::sys::Errno;

pub struct Route {
    pub permit: HostPermit,
    pub addresses: VecDeque<SocketAddr>,
    /// Whether it is a port that a session of this tree and label has published.
    pub is_published: bool,
}

fn refusal((rule, host): HostRefusal) -> Failure {
    Failure::refused(rule, host, None)
}

pub fn is_loopback(address: SocketAddr) -> bool {
    canonical(address.ip()) == LOOPBACK
}

/// Whether an address is one of this machine's, as it is taken to be if the kernel does not say otherwise.
fn is_local(mut address: SocketAddr) -> bool {
    address.set_port(0);
    let is_remote = |error| matches!(crate::sys::errno(&error), Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT);
    !UdpSocket::bind(address).is_err_and(is_remote)
}

impl Network {
    /// The route of a TCP connection.
    pub(super) fn route(&self, call: &RawCall, destination: SocketAddr) -> Checked<Route> {
        let port = destination.port();
        if let Some(name) = self.dns.as_ref().and_then(|dns| dns.name_at(destination.ip())) {
            let (permit, addresses) = self.by_name(call, &name, port)?;
            let published = addresses.iter().find(|address| is_loopback(**address));
            let published = published.map(|address| self.published_route(*address)).transpose()?.flatten();
            return Ok(published.unwrap_or(Route { permit, addresses, is_published: false }));
        }
        match self.published_route(destination)? {
            Some(route) => Ok(route),
            None => {
                let permit = self.by_address(call, destination)?;
                Ok(Route { permit, addresses: [destination].into(), is_published: false })
            }
        }
    }

    /// A published port has its publisher's label, whatever the policy says of it. The publisher holds only
    /// `127.0.0.1` for certain, and anyone could listen at another loopback address, so the route leads there.
    fn published_route(&self, destination: SocketAddr) -> Checked<Option<Route>> {
        let (host, port) = (host_key(destination), destination.port());
        match is_loopback(destination).then(|| self.identity.ask(port, None)).transpose()? {
            None | Some(Publication::Unpublished) => Ok(None),
            Some(Publication::Closed(label)) => Err(Failure::refused(Rule::Published, host, label)),
            Some(Publication::Open) => {
                let (permit, addresses) = (HostPermit { host, port, servers: None }, [(LOOPBACKS[0], port).into()]);
                Ok(Some(Route { permit, addresses: addresses.into(), is_published: true }))
            }
        }
    }

    /// The addresses that are checked here are the ones that are used, so a second answer for the name changes nothing.
    fn by_name(&self, call: &RawCall, name: &str, port: u16) -> Checked<(HostPermit, VecDeque<SocketAddr>)> {
        let (permit, entry) = self.rules.by_name(self.label, name, port).map_err(refusal)?;
        let (mut addresses, mut refused) = (VecDeque::new(), (Rule::Unresolved, permit.host.clone()));
        for address in self.lookups.addresses(call, name, entry.is_wildcard())? {
            let address = SocketAddr::new(address, port);
            match self.rules.leads_to(self.label, entry, address) {
                // The machine may have a public address, at which anyone can point a name under a wildcard.
                Ok(())
                    if entry.is_wildcard()
                        && self.rules.is_closed_as_loopback(self.label, address)
                        && is_local(address) =>
                {
                    refused = (Rule::Host, host_key((LOOPBACK, port).into()));
                }
                Ok(()) => addresses.push_back(address),
                Err(Rule::Host) => refused = (Rule::Host, host_key(address)),
                Err(rule) => refused = (rule, permit.host.clone()),
            }
        }
        if addresses.is_empty() { Err(refusal(refused)) } else { Ok((permit, addresses)) }
    }

    /// Decides on a real address, which has the label of any listed name that leads to it.
    pub(super) fn by_address(&self, call: &RawCall, destination: SocketAddr) -> Checked<HostPermit> {
        let is_same = |address: &std::net::IpAddr| canonical(*address) == canonical(destination.ip());
        let mut names = Vec::new();
        for name in self.rules.names_to_look_up(self.label, destination.port()) {
            names.extend(self.lookups.addresses(call, name, false)?.iter().any(is_same).then_some(name));
        }
        // A wildcard's names cannot be listed, except for those in the hosts file.
        names.extend(self.hosts_file.iter().filter(|(address, _)| is_same(address)).map(|(_, name)| name.as_str()));
        self.rules.by_address(self.label, destination, &names, || is_local(destination)).map_err(refusal)
    }
}
