//! The real addresses of listed names, looked up outside the session.

use std::net::{IpAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::policy::hosts::host_name;
use crate::supervisor::task::call::RawCall;
use crate::sys;

pub const HOSTS_FILE: &str = "/etc/hosts";
/// How long an answer is used. A name that did not resolve is tried again sooner.
const LIFETIME: Duration = Duration::from_secs(30);
const FAILURE_LIFETIME: Duration = Duration::from_secs(2);
const MAX_CACHED: usize = 4096;

/// Each address and name in the machine's hosts(5) file. One that cannot be read names nothing.
pub fn hosts_file() -> Vec<(IpAddr, String)> {
    let mut pairs = Vec::new();
    for line in String::from_utf8_lossy(&std::fs::read(HOSTS_FILE).unwrap_or_default()).lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        if let Some(Ok(address)) = words.next().map(str::parse::<IpAddr>) {
            pairs.extend(words.filter_map(host_name).map(|name| (address, name)));
        }
    }
    pairs
}

/// `getaddrinfo`. A name that the session chose is absolute: with the search list, a lookup that failed would go on
/// to tell it to the servers of another domain. The hosts file matches no absolute name, so it is read here.
fn look_up(name: &str, is_sessions_choice: bool) -> Vec<IpAddr> {
    let ask = |name: &str| (name, 0).to_socket_addrs().into_iter().flatten().map(|found| found.ip()).collect();
    if !is_sessions_choice {
        return ask(name);
    }
    let listed: Vec<_> = hosts_file().into_iter().filter(|(_, its)| its == name).map(|(address, _)| address).collect();
    if listed.is_empty() { ask(&format!("{name}.")) } else { listed }
}

/// Each name's addresses, and until when they are used.
#[derive(Default)]
pub struct LookupCache(Mutex<FxHashMap<String, (Vec<IpAddr>, Instant)>>);

impl LookupCache {
    /// A name's addresses, in the order in which to try them. Empty if it does not resolve.
    pub fn addresses(&self, call: &RawCall, name: &str, is_sessions_choice: bool) -> sys::Result<Vec<IpAddr>> {
        let earlier = self.0.lock().get(name).cloned();
        if let Some((addresses, _)) = earlier.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Ok(addresses.clone());
        }
        let found = call.blocking(|| Ok(look_up(name, is_sessions_choice)))?;
        // A lookup that fails must not take a closed name's label off the addresses that it had.
        let (addresses, lifetime) = match found.is_empty() {
            true => (earlier.map(|(addresses, _)| addresses).unwrap_or_default(), FAILURE_LIFETIME),
            false => (found, LIFETIME),
        };
        let mut cache = self.0.lock();
        if cache.len() >= MAX_CACHED {
            cache.clear();
        }
        cache.insert(name.to_owned(), (addresses.clone(), Instant::now() + lifetime));
        Ok(addresses)
    }
}
