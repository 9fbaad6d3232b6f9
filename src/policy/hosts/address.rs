//! The spellings of an IP address, and the addresses to which a wildcard may not lead.

use std::net::{IpAddr, Ipv4Addr};

/// Stands for every loopback address.
pub const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// The one spelling under which rules are compared. An IPv4 address that is mapped (`::ffff:0:0/96`) or translated
/// (NAT64, `64:ff9b::/96`) is that address. The kernel sends to the loopback what is addressed to `0.0.0.0` or `::`.
pub fn canonical(address: IpAddr) -> IpAddr {
    let address = match address.to_canonical() {
        // A translator does not lead to this machine's loopback.
        IpAddr::V6(six)
            if six.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0] && !matches!(six.octets()[12], 0 | 127) =>
        {
            Ipv4Addr::from_bits(six.to_bits() as u32).into()
        }
        address => address,
    };
    if address.is_loopback() || address.is_unspecified() { LOOPBACK } else { address }
}

/// False for loopback, link-local, private, shared (RFC 6598), multicast and reserved addresses.
pub fn is_public(address: IpAddr) -> bool {
    match canonical(address) {
        IpAddr::V4(four) => {
            let is_special = matches!(four.octets(), [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _]);
            !(is_special || four.is_loopback() || four.is_link_local() || four.is_private())
        }
        // 6to4 holds an IPv4 address.
        IpAddr::V6(six) if six.segments()[0] == 0x2002 => {
            is_public(Ipv4Addr::from_bits((six.to_bits() >> 80) as u32).into())
        }
        // Global unicast is 2000::/3.
        IpAddr::V6(six) => six.segments()[0] >> 13 == 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_the_loopback_is_one_host() {
        for text in ["127.0.0.1", "127.9.8.7", "0.0.0.0", "::1", "::", "::ffff:127.0.0.2", "::ffff:0.0.0.0"] {
            assert_eq!(canonical(text.parse().unwrap()), LOOPBACK, "{text}");
        }
        assert_eq!(canonical("64:ff9b::192.0.2.1".parse().unwrap()).to_string(), "192.0.2.1");
    }

    #[test]
    fn only_global_unicast_is_public() {
        let private = "127.0.0.1 0.1.2.3 10.0.0.1 172.16.0.1 192.168.0.1 169.254.0.1 100.64.0.1 224.0.0.1 \
            255.255.255.255 :: ::1 fe80::1 fd00::1 fec0::1 ff02::1 ::ffff:10.0.0.1 64:ff9b::10.0.0.1 2002:a00:1::1";
        private.split_whitespace().for_each(|text| assert!(!is_public(text.parse().unwrap()), "{text}"));
        for text in ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1", "64:ff9b::192.0.2.1"] {
            assert!(is_public(text.parse().unwrap()), "{text}");
        }
    }
}
