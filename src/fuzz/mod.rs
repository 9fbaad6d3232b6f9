//! Fuzz targets for the parsers that read hostile bytes. `.ci/fuzz/run` drives them with libFuzzer,
//! and `cargo test` with a few thousand seeded mutations. A normal build leaves this module out.

mod abi;
mod git;
mod net;
mod stored;

pub struct FuzzTarget {
    pub name: &'static str,
    /// Parses any bytes, and panics if a property of the result does not hold. Returns whether they were accepted.
    pub check: fn(&[u8]) -> bool,
    /// Valid inputs, for the fuzzer to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: &[FuzzTarget] = &[
    stored::LABEL,
    stored::XATTR,
    stored::JOURNAL,
    git::GIT_INDEX,
    abi::ELF,
    abi::SHEBANG,
    abi::SOCKADDR,
    abi::CMSG,
    net::DNS,
    net::CLIENT_HELLO,
    net::HOST,
];

fn texts(seeds: &[&str]) -> Vec<Vec<u8>> {
    seeds.iter().map(|seed| seed.as_bytes().to_vec()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUNDS: usize = 2000;

    /// Changes, cuts or repeats some of the input, or copies in part of another seed.
    fn mutate(input: &mut Vec<u8>, other: &[u8], random: &mut fastrand::Rng) {
        let start = random.usize(..=input.len());
        let end = input.len().min(start + random.usize(..=8));
        let replacement = match random.u8(..6) {
            0 => Vec::new(),
            1 => return input.truncate(start),
            2 => input[start..end].repeat(random.usize(2..40)),
            3 => other[random.usize(..=other.len())..].iter().copied().take(random.usize(..32)).collect(),
            4 => vec![[0, 1, b'0', b'9', 0x7f, 0xff][random.usize(..6)]; end - start],
            _ => (start..end).map(|_| random.u8(..)).collect(),
        };
        input.splice(start..end, replacement);
    }

    #[test]
    fn every_target_survives_mutations_of_its_seeds() {
        for FuzzTarget { name, check, seeds } in TARGETS {
            let (seeds, mut random, mut accepted) = (seeds(), fastrand::Rng::with_seed(7), 0);
            for seed in &seeds {
                assert!(check(seed), "{name} rejects its seed {}", seed.escape_ascii());
            }
            for _ in 0..ROUNDS {
                let [mut input, other] = [(); 2].map(|()| seeds[random.usize(..seeds.len())].clone());
                (0..random.u8(1..4)).for_each(|_| mutate(&mut input, &other, &mut random));
                let outcome = std::panic::catch_unwind(|| check(&input));
                accepted += usize::from(outcome.unwrap_or_else(|_| panic!("{name} fails on {}", input.escape_ascii())));
            }
            assert!((1..ROUNDS).contains(&accepted), "{name} accepted {accepted} of {ROUNDS} mutations");
        }
    }
}
