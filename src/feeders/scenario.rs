//! Which buses of the IEEE 34-node feeder are metered and which are not.

use std::fmt;

use crate::{error::Result, grid::Grid, metering::Metering};

/// A layout of meters on [`ieee34`](super::ieee34).
///
/// The substation's voltage is read, and so is the power of each load that is in neither list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Scenario {
    /// The paper's layout that meets its path criterion. Its unmetered loads are small: 4 to 25 kW.
    A,
    /// The paper's layout that fails the criterion, with three disjoint paths for four unmetered loads.
    B,
    /// A layout that is not in the paper, with four meters for three large loads of 85 to 450 kW.
    C,
}

impl Scenario {
    /// The buses whose voltage and power are read: the paper's set M.
    pub fn metered(self) -> &'static [u32] {
        match self {
            Self::A => &[814, 832, 846, 838],
            Self::B => &[832, 864, 846, 838],
            Self::C => &[822, 832, 888, 846],
        }
    }

    /// The buses of which nothing is read: the paper's set O.
    pub fn unmetered(self) -> &'static [u32] {
        match self {
            Self::A => &[810, 828, 858, 842],
            Self::B => &[828, 858, 890, 842],
            Self::C => &[820, 890, 844],
        }
    }

    /// The scenario's metering, with constant unmetered loads.
    ///
    /// # Errors
    /// Names a bus that `grid` lacks, if it is not the IEEE 34-node feeder or a variant of it.
    pub fn metering(self, grid: &Grid) -> Result<Metering> {
        Metering::builder(grid).metered(self.metered()).unmetered(self.unmetered()).build()
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::A => "A",
            Self::B => "B",
            Self::C => "C",
        })
    }
}
