//! Targets for what a program hands to the kernel. The checks read the bytes by plain offsets, so
//! that they share no mistake with the parsers.

use std::net::SocketAddr;

use super::{FuzzTarget, texts};
use crate::sys::Errno;
use crate::sys::abi::binfmt::{self, Executable};
use crate::sys::abi::cmsg::{self, ControlMessage};
use crate::sys::abi::msghdr;
use crate::sys::abi::sockaddr::{self, UnixAddress};
use crate::sys::arch::ELF_MACHINE;

pub const ELF: FuzzTarget = FuzzTarget { name: "elf", check: elf, seeds: elf_seeds };
pub const SHEBANG: FuzzTarget = FuzzTarget { name: "shebang", check: shebang, seeds: shebang_seeds };
pub const SOCKADDR: FuzzTarget = FuzzTarget { name: "sockaddr", check: socket_address, seeds: sockaddr_seeds };
pub const CMSG: FuzzTarget = FuzzTarget { name: "cmsg", check: control_messages, seeds: cmsg_seeds };

/// The little-endian number at `offset`. Bytes past the end count as zero.
fn number(bytes: &[u8], offset: usize, size: usize) -> usize {
    bytes.iter().skip(offset).take(size).rfold(0, |sum, &byte| sum << 8 | usize::from(byte))
}

fn executable(file: &[u8]) -> Option<Executable> {
    let pread = |buffer: &mut [u8], offset: u64| {
        assert!(buffer.len() <= 1 << 16, "a header chose the size of an allocation");
        let mut rest = file.get(i64::try_from(offset).map_err(|_| Errno::INVAL)? as usize..).unwrap_or_default();
        Ok(std::io::Read::read(&mut rest, buffer).unwrap())
    };
    binfmt::parse(pread).ok()
}

/// The loader is the string at the first `PT_INTERP` segment.
fn elf(file: &[u8]) -> bool {
    let Some(Executable::Elf { loader }) = executable(file) else {
        assert!(!file.starts_with(b"\x7fELF\x02") || number(file, 18, 2) != usize::from(ELF_MACHINE));
        return false;
    };
    let table = file.get(number(file, 32, 8)..).unwrap_or_default();
    let segment = table.chunks(56).take(number(file, 56, 2).min(1170)).find(|segment| number(segment, 0, 4) == 3);
    let expected = segment.filter(|segment| number(segment, 8, 8) <= i64::MAX as usize).map(|segment| {
        let path = file.iter().skip(number(segment, 8, 8)).take(number(segment, 32, 8).min(1 << 16));
        path.copied().take_while(|&byte| byte != 0).collect::<Vec<_>>()
    });
    assert_eq!(loader, expected);
    loader.is_some()
}

fn elf_seeds() -> Vec<Vec<u8>> {
    let mut file = [&[0; 64 + 2 * 56][..], b"/lib/ld.so\0"].concat();
    file[..5].copy_from_slice(b"\x7fELF\x02");
    file[18..20].copy_from_slice(&ELF_MACHINE.to_le_bytes());
    // e_phoff and e_phnum, a PT_LOAD, and then a PT_INTERP with its p_offset and p_filesz.
    for (offset, value) in [(32, 64), (56, 2), (64, 1), (120, 3), (128, 176), (152, 11)] {
        file[offset] = value;
    }
    vec![file]
}

/// The interpreter and its argument are the words of the first line, and no later byte matters.
fn shebang(file: &[u8]) -> bool {
    let parsed = executable(file);
    let Some(Executable::Script { interpreter, argument }) = &parsed else { return false };
    let is_blank = |byte: &u8| b" \t".contains(byte);
    let line = file[..file.len().min(255)].strip_prefix(b"#!").unwrap().split(|byte| b"\n\0".contains(byte)).next();
    let words =
        |text: &[u8]| -> Vec<Vec<u8>> { text.split(is_blank).filter(|it| !it.is_empty()).map(Vec::from).collect() };
    let expected = words(line.unwrap());
    assert_eq!(interpreter, &expected[0]);
    assert_eq!(words(argument.as_deref().unwrap_or_default()), expected[1..]);
    if let Some(newline) = file.iter().position(|&byte| byte == b'\n') {
        assert_eq!(executable(&file[..=newline]), parsed);
    }
    true
}

fn shebang_seeds() -> Vec<Vec<u8>> {
    texts(&["#!/bin/sh\necho\n", "#! \t/usr/bin/env -S a b \n", "#!/bin/sh -e ", &format!("#!/bin/sh {:x<300}", "")])
}

/// An address is read whole or not at all, and a path never holds a NUL.
fn socket_address(address: &[u8]) -> bool {
    let is_unix = address.len() > 2 && number(address, 0, 2) == libc::AF_UNIX as usize;
    match sockaddr::unix(address) {
        Some(UnixAddress::Pathname(path)) => {
            assert!(is_unix && !path.is_empty() && !path.contains(&0));
            assert!(address.starts_with(&sockaddr::from_path(path)) && number(address, 2 + path.len(), 1) == 0);
            assert_eq!(sockaddr::unix_path(address), (address.len() <= 110).then_some(path));
        }
        Some(UnixAddress::Abstract(name)) => {
            assert!(is_unix && name == &address[2..] && name[0] == 0 && sockaddr::unix_path(address).is_none());
        }
        None => assert!(!is_unix && sockaddr::unix_path(address).is_none()),
    }
    for (family, range) in [(libc::AF_INET, 4..8), (libc::AF_INET6, 8..24)] {
        let parsed = sockaddr::inet(family, address).map(|parsed| match parsed {
            SocketAddr::V4(parsed) => (parsed.ip().octets().to_vec(), parsed.port()),
            SocketAddr::V6(parsed) => (parsed.ip().octets().to_vec(), parsed.port()),
        });
        assert_eq!(parsed, address.get(range).map(|ip| (ip.to_vec(), u16::from_be_bytes([address[2], address[3]]))));
    }
    is_unix || sockaddr::inet(libc::AF_INET, address).is_some()
}

fn sockaddr_seeds() -> Vec<Vec<u8>> {
    let mut seeds = texts(&["\x01\0/tmp/s\0junk", "\x01\0\0a\0b", "\x02\0\0\x50\x7f\0\0\x01\0\0\0\0\0\0\0\0"]);
    seeds.extend([sockaddr::from_path(&[b'x'; 108]), [&[10, 0, 1, 187][..], &[0; 19], &[1, 0, 0, 0, 0]].concat()]);
    seeds
}

/// The attack is an fd that the kernel sees and the parser does not. So this replaces every fd that
/// the parser finds, prepends credentials as the supervisor may, and walks the result as cmsg(3) says.
fn control_messages(input: &[u8]) -> bool {
    const REPLACED: i32 = 0x5a5a_5a5a;
    if let Ok(iovecs) = msghdr::iovecs(input) {
        assert!(iovecs.len() * 16 == input.len() && iovecs.iter().all(|iovec| iovec.iov_len >> 63 == 0));
    }
    let (mut control, mut found) = (input.to_vec(), 0);
    for message in cmsg::parse(&mut control) {
        match message {
            Ok(ControlMessage::Rights(fds)) => {
                found += fds.len();
                fds.fill(REPLACED.into());
            }
            Ok(ControlMessage::Credentials(credentials)) => credentials.pid.set(REPLACED as u32),
            Ok(ControlMessage::Other) => {}
            Err(_) => return false,
        }
    }
    let sent = [cmsg::credentials(REPLACED as u32, 0, 0), control].concat();
    let (mut offset, mut seen) = (0, 0);
    while offset + 16 <= sent.len() {
        let length = number(&sent, offset, 8);
        let data = &sent[offset + 16..offset + length];
        match (number(&sent, offset + 8, 4) as i32, number(&sent, offset + 12, 4) as i32) {
            (libc::SOL_SOCKET, libc::SCM_RIGHTS) => {
                seen += data.len() / 4;
                assert!(data.chunks_exact(4).all(|fd| fd == REPLACED.to_ne_bytes()));
            }
            (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) => assert_eq!(data[..4], REPLACED.to_ne_bytes()),
            _ => {}
        }
        offset += length.next_multiple_of(8);
    }
    assert_eq!(seen, found);
    true
}

fn cmsg_seeds() -> Vec<Vec<u8>> {
    let words = |words: &[i32]| -> Vec<u8> { words.iter().flat_map(|word| word.to_ne_bytes()).collect() };
    let rights = words(&[28, 0, libc::SOL_SOCKET, libc::SCM_RIGHTS, 3, 4, 5, 0]);
    let ttl = words(&[20, 0, libc::IPPROTO_IP, libc::IP_TTL, 64, 0]);
    vec![[&ttl[..], &rights].concat(), [&rights[..], &cmsg::credentials(1, 2, 3), &rights[..28]].concat()]
}
