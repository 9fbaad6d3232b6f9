//! The resolver's reply to one DNS message, which comes from a hostile program.

use std::net::IpAddr;

use simple_dns::rdata::RData;
use simple_dns::{CLASS, OPCODE, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};

use crate::policy::hosts::host_name;

/// The rest of a longer datagram is dropped. A query with the longest name takes 271 bytes.
pub const MAX_QUERY: usize = 512;
const TTL: u32 = 3600;

/// The reply to a query, or None if it is none. `addresses_of` is given the name, unless the query is a reverse one.
pub fn reply_to(query: &[u8], addresses_of: impl FnOnce(&str) -> Result<[IpAddr; 2], RCODE>) -> Option<Vec<u8>> {
    let query = Packet::parse(query).ok().filter(|query| !query.has_flags(PacketFlag::RESPONSE))?;
    let ([question], OPCODE::StandardQuery) = (&query.questions[..], query.opcode()) else { return None };
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    reply.questions.push(question.clone());
    let name = String::from_utf8_lossy(&question.qname.as_bytes().collect::<Vec<_>>().join(&b'.')).into_owned();
    let name = host_name(&name).filter(|_| question.qtype != QTYPE::TYPE(TYPE::PTR));
    match name.map_or(Err(RCODE::NameError), |name| addresses_of(&name)) {
        Ok(addresses) => reply.answers.extend(addresses.into_iter().filter_map(|address| {
            let data = match (address, question.qtype) {
                (IpAddr::V4(four), QTYPE::TYPE(TYPE::A)) => RData::A(four.into()),
                (IpAddr::V6(six), QTYPE::TYPE(TYPE::AAAA)) => RData::AAAA(six.into()),
                _ => return None,
            };
            Some(ResourceRecord::new(question.qname.clone(), CLASS::IN, TTL, data))
        })),
        Err(code) => *reply.rcode_mut() = code,
    }
    reply.build_bytes_vec_compressed().ok()
}
