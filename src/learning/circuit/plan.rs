//! What may differ from the records: the customers' ports, the adjustable figures, and the switches.

use num_complex::Complex64;
use rustc_hash::FxHashSet;

use crate::{
    error::Result,
    grid::{Admittance, Branch, BranchKind, End, Grid, Place},
    id::Id,
};

/// A figure of the grid that is learned. At a value of zero it is as filed.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::learning) enum Adjustment {
    /// The logarithm of a factor on the impedance of a section: branches in series, each with whether it points
    /// along the section.
    Impedance(Vec<(usize, bool)>),
    /// The logarithm of a factor on the ratio of a transformer, or of one unit of a bank.
    Ratio(usize, Option<usize>),
    /// A multiple of this admittance, in per unit of the user's base, added to a transformer's own.
    NoLoad(usize, Complex64),
}

impl Adjustment {
    /// The adjustments of one group are of different branches, and so can be differentiated together.
    pub const GROUPS: usize = 6;

    pub fn group(&self) -> usize {
        match self {
            Self::Impedance(_) => 0,
            Self::Ratio(_, unit) => 1 + unit.unwrap_or(0),
            Self::NoLoad(_, admittance) => 4 + usize::from(admittance.re == 0.0),
        }
    }

    pub fn branches(&self) -> Vec<(usize, bool)> {
        match self {
            Self::Impedance(section) => section.clone(),
            Self::Ratio(branch, _) | Self::NoLoad(branch, _) => vec![(*branch, true)],
        }
    }

    fn apply(&self, grid: &Grid, branches: &mut [Branch], value: f64) {
        match *self {
            Self::Impedance(ref section) => {
                for &(branch, _) in section {
                    branches[branch].scale_impedance(value.exp());
                }
            }
            Self::Ratio(branch, None) => branches[branch].scale_ratio(value.exp()),
            Self::Ratio(branch, Some(unit)) => {
                branches[branch].scale_phase_ratio(unit, value.exp())
            }
            Self::NoLoad(branch, admittance) => {
                let added = Admittance::per_unit(admittance.re * value, admittance.im * value);
                let to_kv = grid.buses()[grid.branch_buses(branch)[1]].nominal_kv;
                branches[branch].add_no_load(added, to_kv, grid.base_mva());
            }
        }
    }
}

/// Something that is not in its filed state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::learning) enum Toggle {
    /// A branch that is open though filed as closed, or the reverse.
    Branch(usize),
    /// The shunts of a bus, which are off.
    Shunts(usize),
}

/// The parts of a grid through which the unknowns act.
///
/// The *inputs* of a snapshot are the active and reactive power of each port, the magnitude and angle of each
/// source's node, and the position of each moving tap, in that order.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Plan {
    pub grid: Grid,
    /// One for each customer.
    pub ports: Vec<Place>,
    /// The ports from here on draw power that no meter at their place sees.
    pub first_unaccounted: usize,
    /// The index among the grid's buses, and the phase, of each node of each source.
    pub source_nodes: Vec<(usize, usize)>,
    pub adjustments: Vec<Adjustment>,
    /// For each moving tap, the adjustment of its ratio.
    pub taps: Vec<usize>,
    /// Whether its transfers are written out as matrices.
    pub is_reduced: bool,
}

/// A sparse solve costs as much for each node of the grid as so many entries of a matrix over the ports do.
const ENTRIES_PER_NODE: usize = 60;

impl Plan {
    /// With no sources yet.
    pub fn new(
        grid: Grid,
        ports: Vec<Place>,
        first_unaccounted: usize,
        adjustments: Vec<Adjustment>,
        taps: Vec<usize>,
    ) -> Self {
        let topology = &grid.network().topology;
        let is_reduced = ports.len().pow(2) < ENTRIES_PER_NODE * topology.nodes() * topology.width;
        Self {
            grid,
            ports,
            first_unaccounted,
            source_nodes: Vec::new(),
            adjustments,
            taps,
            is_reduced,
        }
    }

    pub fn source_input(&self, node: usize) -> usize {
        2 * (self.ports.len() + node)
    }

    pub fn tap_input(&self, tap: usize) -> usize {
        self.source_input(self.source_nodes.len()) + tap
    }

    pub fn sources(&self) -> std::ops::Range<usize> {
        self.source_input(0)..self.tap_input(0)
    }

    pub fn inputs(&self) -> usize {
        self.tap_input(self.taps.len())
    }

    /// The grid with a value for each adjustment, and some things switched.
    pub fn adjusted(&self, values: &[f64], toggles: &[Toggle]) -> Result<Grid> {
        let mut parts = self.grid.to_builder();
        for (adjustment, &value) in self.adjustments.iter().zip(values) {
            if value != 0.0 {
                adjustment.apply(&self.grid, parts.branches_mut(), value);
            }
        }
        for toggle in toggles {
            match *toggle {
                Toggle::Branch(branch) => {
                    let closed = self.grid.branches()[branch].is_closed();
                    parts.branches_mut()[branch].set_closed(!closed);
                }
                Toggle::Shunts(bus) => {
                    parts.shunts_mut().retain(|one| one.place.bus != self.grid.buses()[bus].id);
                }
            }
        }
        parts.build()
    }
}

/// A name for each branch that tells it from its parallel ones, and that needs no index.
pub(in crate::learning) fn branch_names(grid: &Grid) -> Vec<String> {
    let mut seen = rustc_hash::FxHashMap::<String, usize>::default();
    let name = |branch: &Branch| {
        let name = format!("{} to {}", branch.bus(End::From), branch.bus(End::To));
        let count = seen.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1);
        if *count == 1 { name } else { format!("{name}, number {count}") }
    };
    grid.branches().iter().map(name).collect()
}

/// Branches in series that no reading can tell apart, from one end to the other.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::learning) struct Section {
    /// Each with whether it points along the section.
    pub branches: Vec<(usize, bool)>,
    pub ends: [usize; 2],
}

/// Divides the branches that can carry current into sections. One ends where the grid forks, at a transformer,
/// where anything is connected, and at the `junctions`.
pub(in crate::learning) fn sections(grid: &Grid, junctions: &FxHashSet<Id>) -> Vec<Section> {
    let (buses, branches) = (grid.buses(), grid.branches());
    let mut is_end: Vec<bool> = buses.iter().map(|bus| junctions.contains(&bus.id)).collect();
    let connected = (grid.loads().iter().map(|load| &load.place.bus))
        .chain(grid.shunts().iter().map(|shunt| &shunt.place.bus))
        .chain(grid.sources().iter().map(|source| &source.bus))
        .chain(grid.generators().iter().map(|generator| &generator.bus));
    connected.filter_map(|id| grid.bus_index(id)).for_each(|bus| is_end[bus] = true);
    let mut at_bus = vec![Vec::new(); buses.len()];
    for (index, branch) in branches.iter().enumerate() {
        for bus in grid.branch_buses(index) {
            at_bus[bus].push(index);
            is_end[bus] |= branch.kind() == BranchKind::Transformer;
        }
    }
    let other = |branch: usize, bus: usize| grid.branch_buses(branch).iter().sum::<usize>() - bus;

    let mut dead_ends: Vec<usize> = (0..buses.len()).collect();
    while let Some(bus) = dead_ends.pop() {
        if let (false, &[branch]) = (is_end[bus], &at_bus[bus][..]) {
            at_bus[bus].clear();
            at_bus[other(branch, bus)].retain(|&kept| kept != branch);
            dead_ends.push(other(branch, bus));
        }
    }

    let is_inner = |bus: usize| !is_end[bus] && at_bus[bus].len() == 2;
    let mut is_taken = vec![false; branches.len()];
    let mut sections = Vec::new();
    for start in (0..buses.len()).filter(|&bus| !is_inner(bus)) {
        for &first in &at_bus[start] {
            let (mut branch, mut bus, mut chain) = (first, start, Vec::new());
            while !std::mem::replace(&mut is_taken[branch], true) {
                chain.push((branch, grid.branch_buses(branch)[0] == bus));
                bus = other(branch, bus);
                if is_inner(bus) {
                    branch = at_bus[bus][0] + at_bus[bus][1] - branch;
                }
            }
            if chain.iter().any(|&(branch, _)| branches[branch].kind() != BranchKind::Switch) {
                sections.push(Section { branches: chain, ends: [start, bus] });
            }
        }
    }
    sections
}
