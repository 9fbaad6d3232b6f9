//! The labels of hosts: `[hosts]` and `network`. Nothing here looks a name up.
//!
//! The most specific entry for a port decides: an address, then a name, a block, a wildcard, the block of all
//! addresses, and last `network`. Among blocks and among wildcards the longest wins.

mod address;
mod entry;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};

use super::Rule;
use crate::label::Label;
pub use address::{LOOPBACK, canonical};
pub use entry::{HostEntry, HostPattern, LOCALHOST, LabelRange, host_name};

#[derive(Clone, Debug)]
pub struct HostRules {
    /// The labels of every host that is not listed. None if they are closed.
    pub unlisted: Option<LabelRange>,
    pub listed: Vec<HostEntry>,
}

/// Leave to reach a host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPermit {
    /// `HOST:PORT`, for the journal.
    pub host: String,
    pub port: u16,
    /// The servers that a TLS ClientHello may name. None if the address is open as a whole.
    pub servers: Option<Vec<String>>,
}

/// The rule that keeps a session from a host, and that host as `HOST:PORT`.
pub type HostRefusal = (Rule, String);

/// `HOST:PORT` for an address, as an entry would have it.
pub fn host_key(address: SocketAddr) -> String {
    match canonical(address.ip()) {
        LOOPBACK => format!("{LOCALHOST}:{}", address.port()),
        ip => SocketAddr::new(ip, address.port()).to_string(),
    }
}

impl HostRules {
    fn best(&self, port: u16, specificity: impl Fn(&HostEntry) -> Option<usize>) -> Option<(usize, &HostEntry)> {
        let on_port = self.listed.iter().filter(|entry| entry.port == port);
        on_port.filter_map(|entry| Some((specificity(entry)?, entry))).max_by_key(|(specificity, _)| *specificity)
    }

    fn of_name(&self, name: &str, port: u16) -> Option<&HostEntry> {
        self.best(port, |entry| entry.name_match(name)).map(|(_, entry)| entry)
    }

    fn of_address(&self, address: SocketAddr) -> Option<(usize, &HostEntry)> {
        self.best(address.port(), |entry| entry.address_match(canonical(address.ip())))
    }

    fn open_to<'a>(&'a self, label: &'a Label) -> impl Iterator<Item = &'a HostEntry> {
        self.listed.iter().filter(|entry| entry.labels.contains(label))
    }

    pub fn are_unlisted_open(&self, label: &Label) -> bool {
        self.unlisted.as_ref().is_some_and(|labels| labels.contains(label))
    }

    pub fn is_any_open(&self, label: &Label) -> bool {
        self.are_unlisted_open(label) || self.open_to(label).next().is_some()
    }

    /// The entry that decides for `HOST:PORT`. For a name alone it is one that matches on any port.
    pub fn entry_for(&self, host: &str) -> Option<&HostEntry> {
        match HostPattern::parse(host) {
            Ok((HostPattern::Name(name), port)) => self.of_name(&name, port),
            Ok((HostPattern::Address(address), port)) => self.of_address((address, port).into()).map(|(_, it)| it),
            _ => self.listed.iter().filter(|it| it.name_match(host).is_some()).max_by_key(|it| it.name_match(host)),
        }
    }

    /// Whether the session may reach a name on some port.
    pub fn is_name_open(&self, label: &Label, name: &str) -> bool {
        let decides = |entry: &HostEntry| self.of_name(name, entry.port).is_some_and(|best| std::ptr::eq(best, entry));
        self.open_to(label).filter(|entry| entry.name_match(name).is_some()).any(decides)
    }

    /// Whether an entry that is written as an address or a block opens `address` on some port.
    pub fn is_address_open(&self, label: &Label, address: IpAddr) -> bool {
        self.open_to(label).any(|entry| !entry.is_localhost() && entry.address_match(canonical(address)).is_some())
    }

    /// Decides on a name, before it is looked up. Each of its addresses must then pass [`HostRules::leads_to`].
    pub fn by_name(&self, label: &Label, name: &str, port: u16) -> Result<(HostPermit, &HostEntry), HostRefusal> {
        let host = format!("{name}:{port}");
        match self.of_name(name, port).filter(|entry| entry.labels.contains(label)) {
            Some(entry) => Ok((HostPermit { host, port, servers: Some(vec![name.to_owned()]) }, entry)),
            None => Err((Rule::Host, host)),
        }
    }

    /// Whether a name that `entry` opens may lead to an address. Whoever runs a name's zone chooses its addresses,
    /// and under a wildcard that can be anyone: they must not point it at this machine or its neighbours.
    pub fn leads_to(&self, label: &Label, entry: &HostEntry, address: SocketAddr) -> Result<(), Rule> {
        let outranks = |specificity| specificity == usize::MAX || entry.is_wildcard() && specificity > 0;
        match self.of_address(address) {
            _ if entry.is_wildcard() && !address::is_public(address.ip()) => Err(Rule::WildcardAddress),
            Some((specificity, other)) if outranks(specificity) && !other.labels.contains(label) => Err(Rule::Host),
            _ => Ok(()),
        }
    }

    /// The listed names whose addresses [`HostRules::by_address`] must know for a port. A closed name is among them
    /// only if it can close an address that would otherwise be open.
    pub fn names_to_look_up(&self, label: &Label, port: u16) -> impl Iterator<Item = &str> {
        let is_open_block = |entry: &HostEntry| entry.port == port && matches!(entry.pattern, HostPattern::Block(_));
        let all = self.are_unlisted_open(label) || self.open_to(label).any(is_open_block);
        self.listed.iter().filter_map(move |entry| match &entry.pattern {
            HostPattern::Name(name) if entry.port == port && (all || entry.labels.contains(label)) => Some(&**name),
            _ => None,
        })
    }

    /// Decides on an address. `names` are those that it is known to have, and `is_local` says whether it is one of
    /// this machine's. An address with several listed names is open if one of them is, and then for that server alone.
    pub fn by_address(
        &self,
        label: &Label,
        address: SocketAddr,
        names: &[&str],
        is_local: impl FnOnce() -> bool,
    ) -> Result<HostPermit, HostRefusal> {
        let (port, own) = (address.port(), self.of_address(address));
        let is_open = |entry: &HostEntry| entry.labels.contains(label);
        let counts = |entry: &&HostEntry| {
            !entry.is_wildcard() || address::is_public(address.ip()) && own.is_none_or(|(it, _)| it == 0)
        };
        let listed = names.iter().filter_map(|&name| Some((name, self.of_name(name, port).filter(counts)?)));
        let (open, closed): (Vec<_>, Vec<_>) = listed.partition(|(_, entry)| is_open(entry));
        let mut servers: Vec<String> = open.iter().map(|(name, _)| name.to_string()).collect();
        let is_all_open = match own {
            Some((_, entry)) if entry.is_localhost() => {
                servers.push(LOCALHOST.into());
                self.are_unlisted_open(label)
            }
            Some((_, entry)) => is_open(entry),
            None => self.are_unlisted_open(label),
        };
        let permit = |host| Ok(HostPermit { host, port, servers: (!is_all_open).then_some(servers) });
        match (own, open.first(), closed.first()) {
            (Some((usize::MAX, entry)), ..) if is_open(entry) => permit(entry.key.clone()),
            (Some((usize::MAX, entry)), ..) => Err((Rule::Host, entry.key.clone())),
            (_, Some((name, _)), _) => permit(format!("{name}:{port}")),
            (_, _, Some((name, _))) => Err((Rule::Host, format!("{name}:{port}"))),
            _ if !is_all_open => Err((Rule::Host, host_key(address))),
            _ if self.is_closed_as_loopback(label, address) && is_local() => {
                Err((Rule::Host, format!("{LOCALHOST}:{port}")))
            }
            _ => permit(host_key(address)),
        }
    }

    /// Whether an address is closed if it is this machine's: it has no entry, and its port is closed on the loopback.
    /// A server there often listens on the machine's other addresses too.
    pub fn is_closed_as_loopback(&self, label: &Label, address: SocketAddr) -> bool {
        let own = |address| self.of_address(address).filter(|&(specificity, _)| specificity > 0);
        own(address).is_none()
            && own((LOOPBACK, address.port()).into()).is_some_and(|(_, it)| !it.labels.contains(label))
    }

    /// Whether any ClientHello would be refused under this permit.
    pub fn limits_servers(&self, label: &Label, permit: &HostPermit) -> bool {
        let is_name = |entry: &&HostEntry| matches!(entry.pattern, HostPattern::Name(_) | HostPattern::Wildcard(_));
        let is_closed = |entry: &HostEntry| entry.port == permit.port && !entry.labels.contains(label);
        permit.servers.is_some() || self.listed.iter().filter(is_name).any(is_closed)
    }

    /// Whether a ClientHello under this permit may name `server`.
    pub fn allows_server(&self, label: &Label, permit: &HostPermit, server: &str) -> bool {
        match &permit.servers {
            Some(servers) => servers.iter().any(|name| name == server),
            None => self.of_name(server, permit.port).is_none_or(|entry| entry.labels.contains(label)),
        }
    }
}
