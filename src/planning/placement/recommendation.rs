//! The meters to add, and what they bring.

use std::fmt;

use super::Candidate;
use crate::{
    metering::Metering,
    planning::outlook::{Outlook, compare},
};

/// The meters to add, with the precision before and after. `Display` gives a report, and `{:#}` one that
/// lists every sigma.
#[derive(Debug, Clone)]
pub struct Recommendation {
    pub(super) additions: Vec<Candidate>,
    pub(super) metering: Metering,
    pub(super) snapshots: usize,
    /// Before and after.
    pub(super) deficiency: [usize; 2],
    pub(super) outlook: [Outlook; 2],
}

impl Recommendation {
    /// The chosen candidates, in the order in which they were offered. There are none if none is needed.
    pub fn additions(&self) -> &[Candidate] {
        &self.additions
    }

    /// Their total cost.
    pub fn cost(&self) -> f64 {
        self.additions.iter().fold(0.0, |sum, candidate| sum + candidate.price())
    }

    /// The metering with the additions.
    pub fn metering(&self) -> &Metering {
        &self.metering
    }

    /// The precision of the existing meters.
    pub fn before(&self) -> &Outlook {
        &self.outlook[0]
    }

    /// The precision with the additions.
    pub fn after(&self) -> &Outlook {
        &self.outlook[1]
    }

    /// The [deficiency](crate::Observability::deficiency) of the existing meters.
    pub fn deficiency_before(&self) -> usize {
        self.deficiency[0]
    }

    /// The deficiency with the additions.
    pub fn deficiency_after(&self) -> usize {
        self.deficiency[1]
    }
}

impl fmt::Display for Recommendation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Six decimals hide the rounding of a sum such as 0.1 + 0.2.
        let cost = format!("{:.6}", self.cost());
        let cost = cost.trim_end_matches('0').trim_end_matches('.');
        match self.additions.len() {
            0 => writeln!(f, "add no meter")?,
            1 => writeln!(f, "add 1 meter, at a cost of {cost}")?,
            count => writeln!(f, "add {count} meters, at a cost of {cost}")?,
        }
        for candidate in &self.additions {
            writeln!(f, "  {candidate} (cost {})", candidate.price())?;
        }
        writeln!(f)?;
        let plural = if self.snapshots == 1 { "" } else { "s" };
        let name = format!("deficiency over {} snapshot{plural}", self.snapshots);
        let deficiency = (name, self.deficiency.map(|count| count.to_string()));
        compare(f, ["before", "after"], self.outlook.each_ref(), Some(deficiency))
    }
}
