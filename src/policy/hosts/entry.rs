//! One entry of `[hosts]`: a host, a port and a range of labels.

use std::fmt;
use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;

use super::address::{LOOPBACK, canonical};
use crate::label::Label;
use crate::policy::names::Names;

pub const LOCALHOST: &str = "localhost";

/// The labels that dominate `low`, and that `high` dominates.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LabelRange {
    pub low: Label,
    pub high: Label,
}

impl LabelRange {
    /// Reads `LABEL` or `LOW-HIGH`. A name may hold a hyphen too, as in `secret-top-secret`, so each one is tried.
    pub(in crate::policy) fn parse(names: &Names, typed: &str) -> Result<LabelRange> {
        let whole = match names.read(typed) {
            Ok(label) => return Ok(LabelRange { low: label.clone(), high: label }),
            Err(error) => error,
        };
        let split_at = |at: usize| Ok((names.read(&typed[..at])?, names.read(&typed[at + 1..])?));
        let hyphens = typed.match_indices('-').take(16);
        let (valid, invalid): (Vec<Result<_>>, _) = hyphens.map(|(at, _)| split_at(at)).partition(Result::is_ok);
        ensure!(valid.len() < 2, "it can be read in two ways: write the levels as numbers");
        let (low, high) = valid.into_iter().chain(invalid).next().unwrap_or(Err(whole))?;
        ensure!(high.dominates(&low), "{high} does not dominate {low}: put the lower label first, as in \"0-2\"");
        Ok(LabelRange { low, high })
    }

    pub fn contains(&self, label: &Label) -> bool {
        label.dominates(&self.low) && self.high.dominates(label)
    }

    /// The least range that holds this one and `label`.
    pub fn including(&self, label: &Label) -> LabelRange {
        LabelRange { low: self.low.meet(label), high: self.high.join(label) }
    }
}

impl fmt::Display for LabelRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.low == self.high { self.low.fmt(out) } else { write!(out, "{}-{}", self.low, self.high) }
    }
}

/// A host name in lower case and without a final dot, or None if `text` is none. What ends in a number is no name,
/// because `getaddrinfo` reads `127.1` and `0x7f000001` as addresses.
pub fn host_name(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let is_valid = name.split('.').all(|part| (1..64).contains(&part.len()) && part.bytes().all(is_allowed));
    let last = name.rsplit('.').next()?;
    let (digits, radix) = last.strip_prefix("0x").map_or((last, 10), |digits| (digits, 16));
    (is_valid && name.len() <= 253 && !digits.chars().all(|digit| digit.is_digit(radix))).then_some(name)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostPattern {
    Name(String),
    /// The names that end in this text, which starts with a dot.
    Wildcard(String),
    /// In its canonical spelling. `localhost` is one.
    Address(IpAddr),
    Block(IpNet),
}

impl HostPattern {
    /// Reads `HOST:PORT`.
    pub fn parse(text: &str) -> Result<(HostPattern, u16)> {
        ensure!(!text.contains("://"), "write the host and port without a scheme, as in \"example.com:443\"");
        let (host, port) = text.rsplit_once(':').context("it has no port: add one, as in \"example.com:443\"")?;
        let port = port.parse().ok().filter(|&number| number != 0 && !port.starts_with('+'));
        let port = port.context("it must end in a port, a number from 1 to 65535")?;
        ensure!(host.starts_with('[') || !host.contains(':'), "an IPv6 address goes in brackets, as in \"[::1]:80\"");
        let bare = host.strip_prefix('[').map_or(host.to_owned(), |rest| rest.replacen(']', "", 1));
        let pattern = if let Ok(address) = bare.parse() {
            HostPattern::Address(canonical(address))
        } else if let Ok(block) = bare.parse::<IpNet>() {
            HostPattern::block(block)?
        } else if let Some(name) = host.strip_prefix("*.").and_then(host_name) {
            HostPattern::Wildcard(format!(".{name}"))
        } else if let Some(name) = host_name(host) {
            if name == LOCALHOST { HostPattern::Address(LOOPBACK) } else { HostPattern::Name(name) }
        } else {
            bail!("write an ASCII name, a wildcard such as *.example.com, an address, or a block such as 10.1.0.0/16")
        };
        Ok((pattern, port))
    }

    /// A block in the canonical spelling, so that it holds the canonical form of each of its addresses.
    fn block(block: IpNet) -> Result<HostPattern> {
        ensure!(block == block.trunc(), "the address has bits past the block's length: write {}", block.trunc());
        let host_bits = block.max_prefix_len() - block.prefix_len();
        Ok(match canonical(block.addr()) {
            address if host_bits == 0 => HostPattern::Address(address),
            IpAddr::V4(_) if host_bits <= 32 => {
                let first = block.addr().to_canonical();
                let first = if first.is_unspecified() && first.is_ipv4() { first } else { canonical(first) };
                HostPattern::Block(IpNet::new(first, 32 - host_bits)?.trunc())
            }
            _ => HostPattern::Block(block),
        })
    }
}

#[derive(Clone, Debug)]
pub struct HostEntry {
    /// `HOST:PORT`, as the policy has it.
    pub key: String,
    pub pattern: HostPattern,
    pub port: u16,
    pub labels: LabelRange,
}

impl HostEntry {
    /// Whether it is the loopback under its name, which like any name stands for one server.
    pub fn is_localhost(&self) -> bool {
        self.key.rsplit_once(':').and_then(|(host, _)| host_name(host)).is_some_and(|name| name == LOCALHOST)
    }

    pub fn is_wildcard(&self) -> bool {
        matches!(self.pattern, HostPattern::Wildcard(_))
    }

    /// How specific the entry is for a name, if it matches. More is more specific.
    pub(super) fn name_match(&self, name: &str) -> Option<usize> {
        match &self.pattern {
            HostPattern::Name(own) => (own == name).then_some(usize::MAX),
            HostPattern::Wildcard(end) => name.ends_with(end).then_some(end.len()),
            HostPattern::Address(_) | HostPattern::Block(_) => None,
        }
    }

    /// As [`HostEntry::name_match`], for a canonical address. It is 0 for the block of all addresses.
    pub(super) fn address_match(&self, address: IpAddr) -> Option<usize> {
        match &self.pattern {
            HostPattern::Address(own) => (*own == address).then_some(usize::MAX),
            HostPattern::Block(block) => block.contains(&address).then_some(block.prefix_len().into()),
            HostPattern::Name(_) | HostPattern::Wildcard(_) => None,
        }
    }
}
