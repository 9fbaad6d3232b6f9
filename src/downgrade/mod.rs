//! ODI in, a plan with reasons out: the paper's ODEF.

#[cfg(test)]
mod tests;

use crate::label::Label;
use crate::provenance::{Doubt, Ground, Holding, Request};

/// One name in the tree. A list of them has each directory before what is in it.
#[derive(Clone, Debug)]
pub struct Item {
    /// An index into the same list.
    pub parent: Option<usize>,
    /// Nothing, for an object that is closed to every session.
    pub label: Option<Label>,
    /// Only of the user's own objects that the clearance does not dominate.
    pub facts: Option<Box<Facts>>,
}

#[derive(Clone, Debug)]
pub enum Facts {
    File(Holding),
    /// `way` has the other links and the directories that lead to the target, less the link's own.
    Link {
        way: Vec<Waypoint>,
        target: Waypoint,
    },
    /// `attributes` is the label of what its attributes hold. One in a home moves, so it goes whole or not at all.
    Directory {
        attributes: Label,
        moves: bool,
    },
    Stuck(Why),
    /// An interrupted run has lowered it already.
    Done(Ground),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Waypoint {
    Item(usize),
    /// Outside the tree, at this label.
    Outside(Label),
}

/// Why an object stays.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Why {
    Doubt(Doubt),
    Writable,
    /// It could not be examined or changed, and this is what went wrong.
    Failed(String),
    /// An officer raised it, or the directory of a home that it is in.
    Raised,
    /// It is a FIFO or a socket.
    Channel,
    /// It is Public, and its new label would not dominate its 2ISL.
    Public,
    /// The officer asked for proof only.
    Derived,
    /// It is a link that leads nowhere, or to what no session can reach.
    Dangling,
    /// It is a link with several names, and so with several meanings.
    ManyNames,
    /// It is a link that leads to this, or through it.
    Behind(Waypoint),
    Attributes(Label),
    NothingLowered,
    /// It is a directory in a home, and something in it stays.
    PartlyLowered,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// A file that is lowered on the ground `Private` is sealed. `share` makes a directory shared.
    Lowered {
        to: Label,
        ground: Ground,
        share: bool,
    },
    Stays(Why),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Plan {
    /// For each item that has facts.
    pub outcomes: Vec<Option<Outcome>>,
    /// The items to lower, each after those that its outcome rests on. Files are first.
    pub order: Vec<usize>,
}

impl Plan {
    pub fn label_after<'a>(&'a self, items: &'a [Item], index: usize) -> Option<&'a Label> {
        match &self.outcomes[index] {
            Some(Outcome::Lowered { to, .. }) => Some(to),
            _ => items[index].label.as_ref(),
        }
    }
}

pub fn plan(items: &[Item], request: &Request) -> Plan {
    let plan = Plan { outcomes: vec![None; items.len()], order: Vec::new() };
    let mut planner = Planner { items, request, plan };
    let (files, mut open): (Vec<_>, Vec<_>) = (0..items.len())
        .filter(|&index| items[index].facts.is_some())
        .partition(|&index| matches!(items[index].facts.as_deref(), Some(Facts::File(_) | Facts::Stuck(_))));
    for index in files {
        planner.decide(index, Contents::default());
    }
    // Links rest on directories and directories on links. Start with all staying, and lower until nothing moves.
    loop {
        let lowered = planner.plan.order.len();
        planner.sweep(&open);
        if planner.plan.order.len() == lowered {
            return planner.plan;
        }
        open.retain(|&index| !planner.is_lowered(index));
    }
}

/// What lies under a directory, at any depth, as the plan leaves it.
#[derive(Clone, Default)]
struct Contents {
    is_any: bool,
    is_any_lowered: bool,
    is_any_closed: bool,
    highest: Label,
}

struct Planner<'a> {
    items: &'a [Item],
    request: &'a Request,
    plan: Plan,
}

impl Planner<'_> {
    /// Decides the `open` items anew, from the leaves up, and says again which directories to share.
    fn sweep(&mut self, open: &[usize]) {
        let mut under = vec![Contents::default(); self.items.len()];
        let mut open = open.iter().rev().peekable();
        for index in (0..self.items.len()).rev() {
            let contents = std::mem::take(&mut under[index]);
            if open.next_if_eq(&&index).is_some() {
                self.decide(index, contents.clone());
            }
            if let Some(Outcome::Lowered { to, share, .. }) = &mut self.plan.outcomes[index] {
                *share = contents.holds_more_than(to);
            }
            let Some(parent) = self.items[index].parent else { continue };
            let (label, all) = (self.label_after(index), &mut under[parent]);
            all.is_any = true;
            all.is_any_lowered |= contents.is_any_lowered || self.is_lowered(index);
            all.is_any_closed |= contents.is_any_closed || label.is_none();
            all.highest = all.highest.join(&contents.highest).join(label.unwrap_or(&Label::default()));
        }
    }

    fn decide(&mut self, index: usize, contents: Contents) {
        let Item { label: Some(label), facts: Some(facts), .. } = &self.items[index] else { return };
        let to = label.meet(&self.request.clearance);
        self.plan.outcomes[index] = Some(match self.ground(facts, &to, &contents) {
            Ok(ground) => {
                self.plan.order.push(index);
                Outcome::Lowered { to, ground, share: false }
            }
            Err(why) => Outcome::Stays(why),
        });
    }

    /// The table of rules: the first row that fits decides.
    fn ground(&self, facts: &Facts, to: &Label, contents: &Contents) -> Result<Ground, Why> {
        match facts {
            Facts::Stuck(why) => Err(why.clone()),
            Facts::Done(ground) => Ok(*ground),
            Facts::Link { way, target } => {
                match [target].into_iter().chain(way).find(|point| !self.ends_under(point, to)) {
                    Some(point) => Err(Why::Behind(point.clone())),
                    None => Ok(Ground::Dr),
                }
            }
            Facts::Directory { attributes, .. } if !to.dominates(attributes) => {
                Err(Why::Attributes(attributes.clone()))
            }
            Facts::Directory { .. } if contents.is_any && !contents.is_any_lowered => Err(Why::NothingLowered),
            Facts::Directory { moves: true, .. } if contents.holds_more_than(to) => Err(Why::PartlyLowered),
            Facts::Directory { .. } => Ok(Ground::Contents),
            Facts::File(file) if !to.dominates(&file.isl) && !file.is_private => Err(Why::Public),
            Facts::File(file) if file.is_derived && self.request.proof_only => Err(Why::Derived),
            Facts::File(file) if to.dominates(&file.isl) => Ok(Ground::Isl),
            Facts::File(_) => Ok(Ground::Private),
        }
    }

    fn is_lowered(&self, index: usize) -> bool {
        matches!(self.plan.outcomes[index], Some(Outcome::Lowered { .. }))
    }

    fn label_after(&self, index: usize) -> Option<&Label> {
        self.plan.label_after(self.items, index)
    }

    fn ends_under(&self, point: &Waypoint, to: &Label) -> bool {
        match point {
            Waypoint::Item(index) => self.label_after(*index).is_some_and(|label| to.dominates(label)),
            Waypoint::Outside(label) => to.dominates(label),
        }
    }
}

impl Contents {
    fn holds_more_than(&self, label: &Label) -> bool {
        self.is_any_closed || !label.dominates(&self.highest)
    }
}
