//! The remedy for a refusal on the network: the entry of `[hosts]` that would allow it.

use crate::label::Label;
use crate::policy::hosts::{HostPattern, host_key};
use crate::policy::{Policy, Refusal, Rule};

/// Stands in for the port of a name that was only looked up.
const USUAL_PORT: u16 = 443;

/// What to do about a refusal, if it is of a host.
pub fn remedy(refusal: &Refusal, policy: &Policy, session: &Label) -> Option<String> {
    let host = refusal.path.to_string();
    let remedy = match refusal.rule {
        Rule::Host | Rule::ServerName => allowing_entry(&host, policy, session),
        Rule::WildcardAddress => format!("if you trust the name, {}", new_entry(&host, session)),
        Rule::Network if !policy.hosts.is_any_open(session) => {
            let (address, port) = host.split_once(" port ")?;
            let address = std::net::SocketAddr::new(address.parse().ok()?, port.parse().ok()?);
            // Port 53 is a lookup, of a name that we do not know.
            let host = if address.port() == 53 { "HOST:PORT".into() } else { host_key(address) };
            let listed = format!("{}, and use --net", allowing_entry(&host, policy, session));
            match policy.hosts.unlisted.as_ref().filter(|_| policy.hosts.entry_for(&host).is_none()) {
                Some(labels) => format!("use `mls-run --level {} --net`. Or {listed}", labels.low),
                None => listed,
            }
        }
        _ => return None,
    };
    Some(remedy)
}

fn new_entry(host: &str, session: &Label) -> String {
    format!("have the officer add \"{host}\" = \"{session}\" under [hosts] in .mls/policy.toml")
}

fn allowing_entry(host: &str, policy: &Policy, session: &Label) -> String {
    let entry = policy.hosts.entry_for(host);
    let (host, note) = match entry {
        _ if host.contains(':') => (host.to_owned(), ""),
        Some(entry) => (format!("{host}:{}", entry.port), ""),
        None => (format!("{host}:{USUAL_PORT}"), ", with the port that it needs"),
    };
    let Some(entry) = entry else { return new_entry(&host, session) + note };
    if entry.labels.contains(session) {
        return format!("\"{}\" = \"{}\" allows it: connect to it by that name", entry.key, entry.labels);
    }
    let (key, now, wider) = (&entry.key, &entry.labels, entry.labels.including(session));
    let change = match entry.pattern {
        HostPattern::Name(_) | HostPattern::Address(_) => format!("change that to \"{key}\" = \"{wider}\""),
        HostPattern::Wildcard(_) | HostPattern::Block(_) => format!("add \"{host}\" = \"{wider}\""),
    };
    format!("[hosts] has \"{key}\" = \"{now}\": use such a label, or have the officer {change} in .mls/policy.toml")
}
