//! `mls why`: the latest refusals, each with its rule and what to do.

mod allowed;
mod directory;
mod hosts;
mod record;
mod wording;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;

use super::output::{self, BAD, STRONG};
use crate::policy::Rule;
use crate::text::Text;
pub use record::is_in_session;
use record::{RefusalLog, Refused};

const MAX_SHOWN: usize = 10;

const EXAMPLES: &str = "\
Examples:
  mls why              the latest refusals, the likely cause first: this session's, or outside one the tree's
  mls why notes.txt    those of one object, or else what the rules allow there";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct WhyArguments {
    /// Tell only of this object, and of what is under it
    path: Option<PathBuf>,
}

impl WhyArguments {
    pub fn run(self) -> Result<()> {
        let record = RefusalLog::load(self.path.as_deref())?;
        let mut out = output::stdout();
        for (index, refused) in record.refusals.iter().take(MAX_SHOWN).enumerate() {
            write!(out, "{}", if index == 0 { "" } else { "\n" })?;
            print(&mut out, &record, refused)?;
        }
        let others = record.refusals.len().saturating_sub(MAX_SHOWN);
        if record.has_earlier && !record.refusals.is_empty() {
            writeln!(out, "\nEarlier refusals left out: {others} or more. `mls log` has them all.")?;
        } else if others > 0 {
            writeln!(out, "\nEarlier refusals left out: {others}. `mls why PATH` tells of one object.")?;
        }
        match (&self.path, &record.refusals[..]) {
            (None, []) => writeln!(out, "No refusal is on record. If a program was denied, look at Unix permissions.")?,
            (Some(path), []) => {
                let allowed = allowed::of(path, &record)?;
                writeln!(out, "No refusal is on record for {}.\n{allowed}", Text::of(path))?;
            }
            _ => {}
        }
        Ok(out.flush()?)
    }
}

fn print(out: &mut impl Write, record: &RefusalLog, refused: &Refused) -> Result<()> {
    let (Refused { refusal, session, user, time, .. }, policy) = (refused, &record.policy);
    write!(out, "{STRONG}{}{STRONG:#} was {BAD}refused{BAD:#} {}", refusal.program, Text::new(&refusal.call))?;
    if refusal.reason.is_none() {
        write!(out, " on {STRONG}{}{STRONG:#}", refusal.path)?;
    }
    writeln!(out)?;
    if refused.is_cause {
        writeln!(out, "  note     the last refusal before a failure")?;
    } else if refusal.is_probe() {
        writeln!(out, "  note     only a probe, which is usually harmless")?;
    }
    write!(out, "  session  {}", policy.describe(session))?;
    if let Some((user, time)) = user.as_ref().zip(time.and_then(|time| jiff::Timestamp::from_millisecond(time).ok())) {
        write!(out, ", of {user}, at {}", time.strftime("%F %T UTC"))?;
    }
    writeln!(out)?;
    match (&refusal.label, refusal.rule) {
        (Some(label), _) => writeln!(out, "  object   {}", policy.describe(label))?,
        (None, Rule::ReadUp | Rule::HiddenName) => {
            writeln!(out, "  object   a label that the session does not dominate")?
        }
        (None, _) => {}
    }
    // The label may have changed since, and then its source now explains nothing.
    let is_about_label =
        refusal.label.is_some() && matches!(refusal.rule, Rule::ReadUp | Rule::HiddenName | Rule::WriteElsewhere);
    let now = is_about_label.then(|| super::origin::look_up(&record.root, &refused.path(&record.root)).ok()).flatten();
    if let Some(source) = now.filter(|now| now.label == refusal.label).as_ref().and_then(super::origin::describe) {
        writeln!(out, "  from     {source}")?;
    }
    let (rule, remedy) = wording::explain(refusal.rule, session, refusal.label.as_ref());
    writeln!(out, "  rule     {rule}")?;
    // `cp` and `mv` look before they create, and give up at that.
    if refusal.rule == Rule::ReadUp && refusal.is_probe() {
        writeln!(out, "  note     if a new file was meant, the name is taken by this hidden object: choose another")?;
    }
    let mut better =
        hosts::remedy(refusal, policy, session).or_else(|| directory::remedy(refusal, &refused.path(&record.root)));
    if let Some(reason) = &refusal.reason {
        writeln!(out, "  reason   {}", Text::new(reason))?;
        better = wording::sandbox_remedy(&refusal.call);
    }
    Ok(writeln!(out, "  remedy   {}", better.unwrap_or(remedy))?)
}
