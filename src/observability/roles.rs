//! The paper's roles of buses, read off any metering.

use std::fmt;

use crate::{
    grid::Grid,
    metering::{Metering, Quantity, meter::Terminal, slots},
};

/// What is known of a bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// It has a source.
    Source,
    /// Its voltage is read, and its power is read or is zero: the paper's set M.
    Metered,
    /// Its active and reactive power are read, but not its voltage: the paper's set C.
    Conventional,
    /// It draws no power and has no voltage sensor. The paper counts it as conventional.
    ZeroInjection,
    /// Its active or reactive power is not read, on at least one phase: the paper's set O.
    Unmetered,
    /// No source reaches it.
    DeEnergised,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Source => "source",
            Self::Metered => "metered",
            Self::Conventional => "conventional",
            Self::ZeroInjection => "zero injection",
            Self::Unmetered => "unmetered",
            Self::DeEnergised => "de-energised",
        })
    }
}

/// What the sensors at each of the network's buses read.
#[derive(Debug, Clone)]
pub(crate) struct Roles {
    pub role: Vec<Role>,
    /// Whether a voltage magnitude is read.
    pub has_voltage: Vec<bool>,
    /// One bit per port whose active (0) or reactive (1) power is not read.
    pub unread: Vec<[u8; 2]>,
}

impl Roles {
    pub fn new(grid: &Grid, metering: &Metering) -> Self {
        let (topology, injecting) = (&grid.network().topology, metering.injecting());
        let mut has_voltage = vec![false; topology.buses()];
        let mut unread: Vec<[u8; 2]> = injecting.iter().map(|&ports| [ports; 2]).collect();
        for meter in metering.meters().iter().filter(|meter| meter.terminal == Terminal::Bus) {
            let bus = meter.index as usize;
            has_voltage[bus] |= meter.quantity == Quantity::VoltagePu;
            if let Some(part) = meter.quantity.power_part() {
                unread[bus][part] &= !meter.covered_ports(topology);
            }
        }
        let mut role: Vec<Role> = (0..topology.buses())
            .map(|bus| match (unread[bus], has_voltage[bus], injecting[bus]) {
                ([0, 0], true, _) => Role::Metered,
                ([0, 0], false, 0) => Role::ZeroInjection,
                ([0, 0], false, _) => Role::Conventional,
                _ => Role::Unmetered,
            })
            .collect();
        topology.sources.iter().for_each(|&(bus, _)| role[bus as usize] = Role::Source);
        Self { role, has_voltage, unread }
    }

    /// The role of an index in [`Grid::buses`].
    pub fn of_user_bus(&self, grid: &Grid, bus: usize) -> Role {
        grid.position(bus).map_or(Role::DeEnergised, |bus| self.role[bus])
    }

    /// The network's buses with a role.
    pub fn with(&self, role: Role) -> impl Iterator<Item = usize> + '_ {
        (0..self.role.len()).filter(move |&bus| self.role[bus] == role)
    }

    /// The ports, other than those of sources, whose power is not fully read.
    pub fn unmetered_ports(&self, grid: &Grid) -> impl Iterator<Item = usize> + '_ {
        let ports_per_bus = grid.network().topology.ports_per_bus;
        self.with(Role::Unmetered).flat_map(move |bus| {
            let [active, reactive] = self.unread[bus];
            slots(active | reactive).map(move |slot| bus * ports_per_bus + slot)
        })
    }
}
