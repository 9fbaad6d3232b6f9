//! The rows of `syscalls/`, whose README gives their form.

use std::str::FromStr;
use std::sync::LazyLock;

use syscalls::Sysno;

use crate::supervisor::taint::Tracking;

const FILES: [(&str, &str); 6] = [
    ("Files", include_str!("../../../syscalls/files.table")),
    ("Descriptors", include_str!("../../../syscalls/descriptors.table")),
    ("Sockets", include_str!("../../../syscalls/sockets.table")),
    ("Memory and IPC", include_str!("../../../syscalls/memory.table")),
    ("Processes", include_str!("../../../syscalls/processes.table")),
    ("The system", include_str!("../../../syscalls/system.table")),
];

/// The words with which a condition keeps its row to one processor.
const PROCESSORS: [&str; 2] = ["x86_64", "aarch64"];

const ERRNOS: [(&str, i32); 8] = [
    ("ENOPROTOOPT", libc::ENOPROTOOPT),
    ("EPROTONOSUPPORT", libc::EPROTONOSUPPORT),
    ("ENOSYS", libc::ENOSYS),
    ("EPERM", libc::EPERM),
    ("EINVAL", libc::EINVAL),
    ("ENOTTY", libc::ENOTTY),
    ("EOPNOTSUPP", libc::EOPNOTSUPP),
    ("EAFNOSUPPORT", libc::EAFNOSUPPORT),
];

/// What happens to a syscall. `syscalls/README.md` defines each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    Allow,
    Mediate,
    Observe,
    /// A plain read or write, which `--provenance opens` leaves to the kernel.
    ObserveExact,
    /// The creation of a channel, which only `--provenance opens` needs to see.
    ObserveOpens,
    Trace,
    /// The tracer refuses it with this errno, and records that.
    Report(i32),
    /// The filter refuses it with this errno.
    Refuse(i32),
}

impl Treatment {
    /// The treatment in a session with this tracking: each kind of `observe` becomes `Observe` or `Allow`.
    pub fn under(self, tracking: Tracking) -> Treatment {
        let is_observed = match self {
            Treatment::Observe => tracking != Tracking::Off,
            Treatment::ObserveExact => matches!(tracking, Tracking::Exact | Tracking::Seals),
            Treatment::ObserveOpens => tracking == Tracking::Opens,
            _ => return self,
        };
        if is_observed { Treatment::Observe } else { Treatment::Allow }
    }
}

/// A condition on one argument register.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArgumentTest {
    /// Of the low 32 bits, those under the mask are one of the values.
    OneOf {
        mask: u32,
        values: Vec<u32>,
    },
    AnyBit(u32),
    NotZero,
}

#[derive(Clone, Debug)]
pub struct SyscallRow {
    pub call: Sysno,
    /// Each test with the index of its argument.
    pub condition: Vec<(usize, ArgumentTest)>,
    pub treatment: Treatment,
    pub reason: &'static str,
}

/// Every row for this processor, in the order of the files.
pub static ROWS: LazyLock<Vec<SyscallRow>> = LazyLock::new(|| {
    let rows = FILES.iter().flat_map(|(_, text)| cells(text));
    let rows = rows.scan("", |above, mut cells| {
        *above = if cells[3] == "\"" { above } else { cells[3] };
        cells[3] = above;
        Some(cells)
    });
    let rows = rows.filter(|[call, condition, ..]| {
        let mut processors = condition.split_whitespace().filter(|word| PROCESSORS.contains(word));
        Sysno::from_str(call).is_ok() && processors.all(|processor| processor == std::env::consts::ARCH)
    });
    rows.map(|cells| row(cells).unwrap_or_else(|| panic!("a malformed row was built in: {cells:?}"))).collect()
});

impl ArgumentTest {
    fn holds(&self, argument: u64) -> bool {
        match self {
            ArgumentTest::OneOf { mask, values } => values.contains(&(argument as u32 & mask)),
            ArgumentTest::AnyBit(mask) => argument as u32 & mask != 0,
            ArgumentTest::NotZero => argument != 0,
        }
    }
}

/// What the table says of a call.
pub fn treatment(call: Sysno, arguments: &[u64; 6]) -> Treatment {
    row_for(call, arguments).map_or(Treatment::Refuse(libc::ENOSYS), |row| row.treatment)
}

/// The row that decides a call.
pub fn row_for(call: Sysno, arguments: &[u64; 6]) -> Option<&'static SyscallRow> {
    let fits =
        |row: &&SyscallRow| row.call == call && row.condition.iter().all(|(index, test)| test.holds(arguments[*index]));
    ROWS.iter().find(fits)
}

fn cells(text: &str) -> impl Iterator<Item = [&str; 4]> {
    text.lines().filter(|line| !line.is_empty()).map(|line| {
        let mut cells = line.splitn(4, '|').map(str::trim_ascii);
        std::array::from_fn(|_| cells.next().unwrap_or_default())
    })
}

fn row([call, condition, treatment, reason]: [&'static str; 4]) -> Option<SyscallRow> {
    let errno = |name: &str| ERRNOS.iter().find(|(known, _)| *known == name).map(|(_, errno)| *errno);
    let treatment = match treatment {
        "allow" => Treatment::Allow,
        "mediate" => Treatment::Mediate,
        "observe" => Treatment::Observe,
        "observe exact" => Treatment::ObserveExact,
        "observe opens" => Treatment::ObserveOpens,
        "trace" => Treatment::Trace,
        refusal => match refusal.strip_prefix("quiet ") {
            Some(name) => Treatment::Refuse(errno(name)?),
            None => Treatment::Report(errno(refusal)?),
        },
    };
    let tests = condition.split_whitespace().filter(|word| !PROCESSORS.contains(word));
    let condition = tests.map(test).collect::<Option<_>>()?;
    Some(SyscallRow { call: Sysno::from_str(call).ok()?, condition, treatment, reason })
}

fn test(text: &str) -> Option<(usize, ArgumentTest)> {
    let number =
        |text: &str| text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u32::from_str_radix(hex, 16)).ok();
    let (index, rest) = text.strip_prefix('a')?.split_at_checked(1)?;
    let test = match rest.split_once('=') {
        Some(("!", "0")) => ArgumentTest::NotZero,
        Some((mask, values)) => ArgumentTest::OneOf {
            mask: if mask.is_empty() { u32::MAX } else { number(mask.strip_prefix('&')?)? },
            values: values.split(',').map(number).collect::<Option<_>>()?,
        },
        None => ArgumentTest::AnyBit(number(rest.strip_prefix('&')?)?),
    };
    Some((index.parse().ok().filter(|&index| index < 6)?, test))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A misspelt name would otherwise pass for another processor's call.
    #[test]
    #[cfg(target_arch = "x86_64")]
    fn every_row_names_a_call() {
        let names = FILES.iter().flat_map(|(_, text)| cells(text)).map(|[call, ..]| call);
        assert_eq!(names.filter(|call| Sysno::from_str(call).is_err()).collect::<Vec<_>>(), ["fstatat"]);
    }

    #[test]
    fn every_call_ends_in_one_row_without_a_condition() {
        // Only 32-bit processors have the calls from 403 to 423, though `Sysno` lists them for aarch64.
        for call in Sysno::iter().filter(|call| !(403..=423).contains(&call.id())) {
            let plain: Vec<bool> =
                ROWS.iter().filter(|row| row.call == call).map(|row| row.condition.is_empty()).collect();
            assert_eq!(plain.iter().position(|&plain| plain).map(|at| at + 1), Some(plain.len()), "{call}");
        }
    }

    #[test]
    fn just_the_calls_that_reach_the_supervisor_have_handlers() {
        for call in Sysno::iter() {
            let reaches = |row: &SyscallRow| {
                !matches!(row.treatment, Treatment::Allow | Treatment::Report(_) | Treatment::Refuse(_))
            };
            let expected = ROWS.iter().any(|row| row.call == call && reaches(row));
            // A call that only aarch64 mediates has its handler everywhere.
            let is_for_another =
                |[name, condition, ..]: [&str; 4]| name == call.name() && condition.contains("aarch64");
            let expected = expected || FILES.iter().flat_map(|(_, text)| cells(text)).any(is_for_another);
            assert_eq!(super::super::dispatch::handler(call).is_some(), expected, "{call}");
        }
    }

    #[test]
    fn the_manual_page_is_the_table() {
        let mut page = "# Syscalls\n\nThis page is made from [the table](../syscalls/README.md), which explains \
                        the treatments and conditions.\nA call that is not listed gets `ENOSYS`.\n"
            .to_owned();
        for (title, text) in FILES {
            page += &format!("\n## {title}\n\n| Calls | Treatment | Reason |\n|---|---|---|\n");
            let rows: Vec<_> = cells(text).collect();
            for group in rows.chunk_by(|above, row| row[3] == "\"" && above[2] == row[2]) {
                assert!(group[0][3].ends_with('.'), "{:?} has no reason", group[0]);
                let call = |[call, condition, ..]: &[&str; 4]| match *condition {
                    "" => format!("`{call}`"),
                    _ => format!("`{call}` if `{}`", condition.replace(',', ", ")),
                };
                let calls = group.iter().map(call).collect::<Vec<_>>().join(", ");
                page += &format!("| {calls} | {} | {} |\n", group[0][2], group[0][3]);
            }
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/syscalls.md");
        if std::env::var_os("MLS_WRITE_DOCS").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert!(std::fs::read_to_string(path).unwrap() == page, "out of date: see syscalls/README.md");
    }
}
