//! What a program sends to the session's resolver and relay, and the keys of `[hosts]`.

use std::net::IpAddr;

use simple_dns::{Packet, PacketFlag, RCODE};

use super::{FuzzTarget, texts};
use crate::policy::hosts::{HostPattern, canonical, host_name};
use crate::supervisor::client_hello::{self, FirstBytes};
use crate::supervisor::dns_message;

pub const DNS: FuzzTarget = FuzzTarget { name: "dns", check: query, seeds: query_seeds };
pub const CLIENT_HELLO: FuzzTarget = FuzzTarget { name: "client_hello", check: first_bytes, seeds: hello_seeds };
pub const HOST: FuzzTarget = FuzzTarget { name: "host", check: host, seeds: host_seeds };

/// Only a valid name is asked about, and a reply is small, parses, and answers only for a name that is open.
fn query(bytes: &[u8]) -> bool {
    let (bytes, mut is_open) = (&bytes[..bytes.len().min(dns_message::MAX_QUERY)], false);
    let reply = dns_message::reply_to(bytes, |name| {
        assert_eq!(host_name(name).as_deref(), Some(name));
        is_open = name.ends_with(".test");
        is_open.then(|| [IpAddr::from([192, 0, 2, 1]), IpAddr::from([1; 16])]).ok_or(RCODE::NameError)
    });
    let Some(reply) = reply else { return false };
    let parsed = Packet::parse(&reply).unwrap();
    assert!(
        reply.len() <= dns_message::MAX_QUERY && reply[..2] == bytes[..2] && parsed.has_flags(PacketFlag::RESPONSE)
    );
    assert!(parsed.answers.len() <= usize::from(is_open) && (parsed.rcode() == RCODE::NoError) == is_open);
    true
}

fn query_seeds() -> Vec<Vec<u8>> {
    vec![
        b"ab\x01\0\0\x01\0\0\0\0\0\0\x03API\x04test\0\0\x01\0\x01".to_vec(),
        b"cd\x01\x20\0\x01\0\0\0\0\0\x01\x01a\x07example\0\0\x1c\0\x01\0\0\x29\x04\xd0\0\0\0\0\0\0".to_vec(),
    ]
}

/// The verdict does not depend on how the bytes arrive: once a prefix is passed or names a server, so does the whole.
fn first_bytes(bytes: &[u8]) -> bool {
    let whole = client_hello::parse(bytes);
    for length in [1, 2, 5, 6, bytes.len() / 2, bytes.len().saturating_sub(1)] {
        let early = client_hello::parse(&bytes[..length.min(bytes.len())]);
        let is_refused_later = whole == FirstBytes::Malformed && bytes[0] == 22 && length > 6;
        assert!(matches!(early, FirstBytes::Incomplete | FirstBytes::Malformed) || early == whole || is_refused_later);
    }
    assert!(whole != FirstBytes::Incomplete || bytes.len() < client_hello::MAX_CLIENT_HELLO);
    matches!(whole, FirstBytes::Server(name) if host_name(&name).unwrap() == name)
}

/// A ClientHello for `api.test`, in one record and in many.
fn hello_seeds() -> Vec<Vec<u8>> {
    let counted = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    let server_name = counted(&counted(&[&[0], &counted(b"api.test")[..]].concat()));
    let extensions = [&[0, 0], &server_name[..], &[0, 13, 0, 4, 0, 2, 4, 3]].concat();
    let body = [&[3, 3][..], &[7; 32], &[0, 0, 2, 0x13, 1, 1, 0], &counted(&extensions)].concat();
    let message = [&[1, 0], &counted(&body)[..]].concat();
    let in_records = |size| message.chunks(size).flat_map(|part| [&[22, 3, 1], &counted(part)[..]].concat()).collect();
    vec![in_records(message.len()), in_records(9)]
}

/// What is accepted is in its one canonical form.
fn host(bytes: &[u8]) -> bool {
    let Ok((pattern, port)) = HostPattern::parse(&String::from_utf8_lossy(bytes)) else { return false };
    match pattern {
        HostPattern::Name(name) => assert!(host_name(&name).unwrap() == name && name.parse::<IpAddr>().is_err()),
        HostPattern::Wildcard(end) => assert_eq!(host_name(&end[1..]).as_deref(), end.strip_prefix('.')),
        HostPattern::Address(address) => assert_eq!(canonical(address), address),
        HostPattern::Block(block) => assert_eq!(block.trunc(), block),
    }
    port != 0
}

fn host_seeds() -> Vec<Vec<u8>> {
    texts(&["Api.test.:443", "*.example.org:1", "10.1.0.0/16:5432", "[::ffff:127.0.0.0]/104:80", "[64:ff9b::1]:80"])
}
