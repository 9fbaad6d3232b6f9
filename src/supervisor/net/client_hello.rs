//! The server that the first bytes of a connection name, if they are a TLS ClientHello. They come from a hostile program.

use rustls::server::Acceptor;

use crate::policy::hosts::host_name;

/// A ClientHello that is not whole within this many bytes is refused. Those with post-quantum keys take about 2 KiB.
pub const MAX_CLIENT_HELLO: usize = 16 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum FirstBytes {
    /// More are needed to tell.
    Incomplete,
    /// Another protocol, or a ClientHello without a server name.
    NoServer,
    Server(String),
    /// TLS records that are no valid ClientHello. A server might still find a name in them.
    Malformed,
}

/// Whether a TLS server might take these bytes for a record. Some skip alerts and `change_cipher_spec` before the
/// ClientHello, and some take any version. None if there are too few to tell.
fn is_tls(bytes: &[u8]) -> Option<bool> {
    const CHANGE_CIPHER_SPEC: u8 = 20;
    const ALERT: u8 = 21;
    const HANDSHAKE: u8 = 22;
    const APPLICATION_DATA: u8 = 23;
    const CLIENT_HELLO: u8 = 1;
    match *bytes {
        [CHANGE_CIPHER_SPEC..=APPLICATION_DATA, 3, ..]
        | [HANDSHAKE, _, _, _, _, CLIENT_HELLO, ..]
        | [CHANGE_CIPHER_SPEC, _, _, 0, 1, 1, ..]
        | [ALERT, _, _, 0, 2, 1, ..] => Some(true),
        [] | [CHANGE_CIPHER_SPEC..=HANDSHAKE, ..] if bytes.len() < 6 => None,
        [APPLICATION_DATA] => None,
        _ => Some(false),
    }
}

pub fn parse(bytes: &[u8]) -> FirstBytes {
    match is_tls(bytes) {
        None => return FirstBytes::Incomplete,
        Some(false) => return FirstBytes::NoServer,
        Some(true) => {}
    }
    let (mut acceptor, mut rest) = (Acceptor::default(), &bytes[..bytes.len().min(MAX_CLIENT_HELLO)]);
    while !rest.is_empty() {
        let Ok(1..) = acceptor.read_tls(&mut rest) else { return FirstBytes::Malformed };
        match acceptor.accept() {
            Ok(None) => {}
            Ok(Some(accepted)) => {
                let named = |name| host_name(name).map_or(FirstBytes::Malformed, FirstBytes::Server);
                return accepted.client_hello().server_name().map_or(FirstBytes::NoServer, named);
            }
            Err(_) => return FirstBytes::Malformed,
        }
    }
    if bytes.len() < MAX_CLIENT_HELLO { FirstBytes::Incomplete } else { FirstBytes::Malformed }
}
