//! What the readings determine at one place, and the groups of what they do not.

use super::exact::Cluster;
use crate::{
    grid::{Grid, Place},
    id::Id,
    metering::Sensor,
};

/// Which quantities of a bus, or of one of its phases, are determined in every snapshot.
///
/// A quantity that is zero by construction, as at a de-energised bus, is determined.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Determined {
    /// The voltage magnitude.
    pub voltage_magnitude: bool,
    /// The voltage angle, against the first source or against the phasor meters' clock.
    pub voltage_angle: bool,
    /// The active power that is consumed there.
    pub active_power: bool,
    /// The reactive power.
    pub reactive_power: bool,
}

impl Determined {
    pub(super) const ALL: Self = Self {
        voltage_magnitude: true,
        voltage_angle: true,
        active_power: true,
        reactive_power: true,
    };

    /// Whether both the magnitude and the angle of the voltage are.
    pub fn voltage(&self) -> bool {
        self.voltage_magnitude && self.voltage_angle
    }

    /// Whether both the active and the reactive power are.
    pub fn load(&self) -> bool {
        self.active_power && self.reactive_power
    }
}

/// Loads that the meters cannot tell apart: a change in some can be hidden by changes in the others.
///
/// No such change links two groups, so each can be mended on its own.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DarkGroup {
    /// The places of the loads.
    pub loads: Vec<Place>,
    /// The sources whose unknown voltage can take part in such a change.
    pub sources: Vec<Id>,
    /// The places whose voltage magnitude is undetermined because of this group and no other.
    pub voltages: Vec<Place>,
    /// How many independent values are missing. Over all groups these add up to the whole deficiency.
    pub deficiency: usize,
}

impl DarkGroup {
    pub(super) fn new(grid: &Grid, cluster: &Cluster) -> Self {
        let id = |&bus: &usize| Some(grid.buses()[grid.user_bus(bus)?].id.clone());
        Self {
            loads: cluster.ports.iter().filter_map(|&port| grid.port_place(port)).collect(),
            sources: cluster.sources.iter().filter_map(id).collect(),
            voltages: cluster.nodes.iter().filter_map(|&node| grid.node_place(node)).collect(),
            deficiency: cluster.deficiency,
        }
    }
}

/// A sensor whose loss would raise the deficiency.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CriticalSensor {
    /// The sensor.
    pub sensor: Sensor,
    /// Whether missing a single snapshot already would. No other reading can then reveal an error in it.
    pub in_each_snapshot: bool,
}
