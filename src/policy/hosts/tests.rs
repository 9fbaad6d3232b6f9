use super::*;
use crate::label::tests::label;
use crate::policy::Policy;

fn rules(text: &str) -> HostRules {
    Policy::parse(text.as_bytes()).unwrap().hosts
}

/// The levels from 0 to 4 at which `is_open` holds.
fn levels(is_open: impl Fn(&Label) -> bool) -> String {
    ["0", "1", "2", "3", "4"].into_iter().filter(|level| is_open(&label(level))).collect()
}

fn levels_at(rules: &HostRules, address: &str, names: &[&str]) -> String {
    levels(|label| rules.by_address(label, address.parse().unwrap(), names, || false).is_ok())
}

#[test]
fn ranges_are_read_with_numbers_names_and_categories() {
    for (typed, read) in [
        ("0-2", "0-2"),
        ("s1-s3:c1,c2", "1-3:c1,c2"),
        ("top-secret", "4"),
        ("secret-top-secret", "3-4"),
        ("1:c1 - 2:c1.c5", "1:c1-2:c1.c5"),
    ] {
        assert_eq!(rules(&format!("hosts.'a.test:1' = '{typed}'")).listed[0].labels.to_string(), read);
    }
    let range = rules("network = '1:c1-3:c1,c2'").unlisted.unwrap();
    assert_eq!(["2:c1", "2", "2:c1,c3"].map(|text| range.contains(&label(text))), [true, false, false]);
    assert!(!rules("network = 'None'").is_any_open(&label("0")));
}

#[test]
fn the_most_specific_entry_decides() {
    let rules = rules(
        "[hosts]\n'*.test:1' = 1\n'*.b.test:1' = 2\n'A.b.Test.:1' = 3\n\
         '192.0.2.0/24:1' = 1\n'192.0.2.0/28:1' = 2\n'192.0.2.7:1' = 4\n'[2001:db8::]/32:1' = '1-2'",
    );
    let of_name = |name| levels(|label| rules.by_name(label, name, 1).is_ok());
    assert_eq!(
        ["x.test", "x.y.b.test", "b.test", "a.b.test", "test", "xtest"].map(of_name),
        ["1", "2", "1", "3", "", ""]
    );
    assert_eq!(levels(|label| rules.is_name_open(label, "a.b.test")), "3");
    for (address, names, open) in [
        ("192.0.2.99:1", &[][..], "1"),
        ("[::ffff:192.0.2.1]:1", &[], "2"),
        ("192.0.2.1:1", &["a.b.test"], "3"),
        ("192.0.2.1:1", &["x.test"], "2"),
        ("192.0.2.7:1", &["a.b.test"], "4"),
        ("192.0.2.7:2", &[], "0"),
        ("[2001:db8::5]:1", &[], "12"),
        ("198.51.100.1:1", &["x.test", "a.b.test"], "13"),
    ] {
        assert_eq!(levels_at(&rules, address, names), open, "{address} {names:?}");
    }
}

#[test]
fn the_loopback_has_one_label_under_every_spelling() {
    for key in ["localhost", "127.0.0.2", "[::1]", "0.0.0.0", "127.0.0.0/8", "127.5.0.0/16", "[::ffff:127.0.0.0/104]"] {
        let rules = rules(&format!("hosts.'{key}:80' = 3"));
        for address in ["127.0.0.1:80", "127.3.2.1:80", "[::1]:80", "[::]:80", "0.0.0.0:80"] {
            assert_eq!(levels_at(&rules, address, &[]), "3", "{key} {address}");
        }
        assert!(rules.by_address(&label("0"), "192.0.2.1:80".parse().unwrap(), &[], || true).is_err());
    }
}

#[test]
fn a_wildcard_leads_only_to_public_addresses_of_no_other_label() {
    let rules = rules("[hosts]\n'*.test:1' = 1\n'a.test:1' = 1\n'192.0.2.0/24:1' = 3\n'0.0.0.0/0:1' = 0");
    let leads = |name, address: &str| {
        rules.leads_to(&label("1"), rules.by_name(&label("1"), name, 1).unwrap().1, address.parse().unwrap())
    };
    let addresses = ["198.51.100.1:1", "10.0.0.1:1", "192.0.2.1:1"];
    assert_eq!(addresses.map(|it| leads("b.test", it)), [Ok(()), Err(Rule::WildcardAddress), Err(Rule::Host)]);
    assert_eq!(addresses.map(|it| leads("a.test", it)), [Ok(()); 3]);
}

#[test]
fn a_client_hello_names_the_listed_server() {
    let rules = rules("[hosts]\n'a.test:1' = '0-1'\n'b.test:1' = 2");
    let allowed = |level| {
        let permit = rules.by_address(&label(level), "192.0.2.1:1".parse().unwrap(), &["a.test"], || false).unwrap();
        ["a.test", "b.test", "c.test"].map(|server| rules.allows_server(&label(level), &permit, server))
    };
    assert_eq!((allowed("0"), allowed("1")), ([true, false, true], [true, false, false]));
}

#[test]
fn a_bad_entry_is_reported_with_its_line_and_key() {
    for (entry, cause) in [
        ("'a.test' = 1", "\"a.test\" is not a host and a port: it has no port"),
        ("'a.test:http' = 1", "1 to 65535"),
        ("'a.test:0' = 1", "1 to 65535"),
        ("'https://a.test' = 1", "without a scheme"),
        ("'::1:80' = 1", "brackets"),
        ("'a*.test:1' = 1", "a wildcard such as"),
        ("'127.1:1' = 1", "an address"),
        ("'10.1.2.3/16:1' = 1", "write 10.1.0.0/16"),
        ("'a.test:1' = '2-1'", "lower label first"),
        ("'a.test:1' = '0-secert'", "no level \"secert\""),
        ("'a.test:1' = true", "needs a label"),
        ("a.test = 1", "in quotes"),
        ("network = 'none'", "move it above"),
        ("'[::1]:9' = 2", "same host as \"localhost:9\""),
    ] {
        let error =
            format!("{:#}", Policy::parse(format!("[hosts]\n'localhost:9' = 1\n{entry}").as_bytes()).unwrap_err());
        assert!(error.starts_with("line 3: ") && error.contains(cause), "{error}");
    }
}
