//! The paper's path criterion and counting conditions, in the user's ids.

use super::{
    flow::Flow,
    roles::{Role, Roles},
};
use crate::{grid::Grid, id::Id, metering::Metering};

/// The paper's criterion: each unmetered bus has a path to a voltage meter, and no two paths share a bus or
/// pass through the source.
///
/// Where it is met, two snapshots make the grid observable. Where it is not, they still may:
/// the verdict is [`Observability::is_observable`](crate::Observability::is_observable).
/// Buses that closed switches join count as one.
#[derive(Debug, Clone)]
pub struct PathCriterion {
    obstacle: Option<&'static str>,
    paths: Vec<Vec<Id>>,
    bottlenecks: Vec<Bottleneck>,
    one_snapshot: bool,
}

/// Unmetered buses that have fewer ways to a voltage meter than they need.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bottleneck {
    /// The buses that all those ways run through. There are none if no meter can be reached at all.
    pub buses: Vec<Id>,
    /// The unmetered buses behind them, which are more.
    pub unmetered: Vec<Id>,
}

impl PathCriterion {
    pub(super) fn new(grid: &Grid, metering: &Metering, roles: &Roles) -> Self {
        let shape = if grid.is_three_phase() {
            Some("it covers only balanced grids, and this one is three-phase")
        } else if !grid.is_radial() {
            Some("it covers only radial grids, and this one has a loop or joins two sources")
        } else {
            None
        };
        let flow = if shape.is_none() { Flow::maximum(grid, roles) } else { Flow::default() };
        let obstacle = shape.or_else(|| unmet_premise(metering, roles));
        let ids = |buses: &[usize]| -> Vec<Id> {
            let known = buses.iter().filter_map(|&bus| grid.user_bus(bus));
            known.map(|bus| grid.buses()[bus].id.clone()).collect()
        };
        let paths = flow.paths.iter().map(|path| ids(&without_joints(grid, path))).collect();
        let bottlenecks = (flow.cuts.iter())
            .map(|cut| Bottleneck { buses: ids(&cut.through), unmetered: ids(&cut.behind) })
            .collect();
        let one_snapshot = roles.with(Role::Unmetered).all(|bus| roles.unread[bus].contains(&0));
        Self { obstacle, paths, bottlenecks, one_snapshot }
    }

    /// Whether it applies, and each unmetered bus has its path.
    pub fn is_met(&self) -> bool {
        self.obstacle.is_none() && self.bottlenecks.is_empty()
    }

    /// Whether it is met and each unmetered bus has its active or its reactive power read. One snapshot is
    /// then enough (the paper's Remark 1).
    pub fn is_met_for_one_snapshot(&self) -> bool {
        self.is_met() && self.one_snapshot
    }

    /// Why it does not apply, if it does not. It needs a balanced, radial grid whose source voltages are read
    /// and whose unmetered loads couple the snapshots.
    pub fn not_applicable(&self) -> Option<&str> {
        self.obstacle
    }

    /// As many disjoint paths as there are, each from an unmetered bus to a voltage meter.
    /// There are none on a meshed or three-phase grid.
    pub fn paths(&self) -> &[Vec<Id>] {
        &self.paths
    }

    /// What keeps the remaining unmetered buses from having paths.
    pub fn bottlenecks(&self) -> &[Bottleneck] {
        &self.bottlenecks
    }
}

fn unmet_premise(metering: &Metering, roles: &Roles) -> Option<&'static str> {
    if roles.with(Role::Source).any(|bus| !roles.has_voltage[bus]) {
        return Some("it needs the voltage at each source to be read");
    }
    let loads = metering.slow_loads();
    let is_coupled = |bus: usize| {
        let found = loads.binary_search_by_key(&bus, |load| load.port as usize);
        found.is_ok_and(|load| loads[load].drift.iter().all(|drift| drift.is_finite()))
    };
    (roles.with(Role::Unmetered).any(|bus| !roles.unread[bus].contains(&0) && !is_coupled(bus)))
        .then_some("it needs each unmetered load to couple the snapshots, by a finite drift")
}

/// Puts the user's bus in the place of the joints that stand for it.
fn without_joints(grid: &Grid, path: &[usize]) -> Vec<usize> {
    let owner = |mut bus: usize| {
        while grid.user_bus(bus).is_none() {
            bus = grid.network().topology.end(bus, false);
        }
        bus
    };
    let mut buses: Vec<usize> = path.iter().map(|&bus| owner(bus)).collect();
    buses.dedup();
    buses
}

/// How many energised buses have each of the paper's roles.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RoleCounts {
    /// The paper's M.
    pub metered: usize,
    /// The paper's C, which includes the buses that draw no power.
    pub conventional: usize,
    /// The paper's O.
    pub unmetered: usize,
}

impl RoleCounts {
    pub(super) fn new(grid: &Grid, roles: &Roles) -> Self {
        let count = |role| roles.with(role).filter(|&bus| grid.user_bus(bus).is_some()).count();
        Self {
            metered: count(Role::Metered),
            conventional: count(Role::Conventional) + count(Role::ZeroInjection),
            unmetered: count(Role::Unmetered),
        }
    }

    /// The counting condition `T·M ≥ 2·O`: the paper's `M ≥ 2·O` for one snapshot and `M ≥ O` for two.
    ///
    /// It is necessary on a balanced grid that has no sensors or facts beyond the three roles.
    pub fn suffice_for(&self, snapshots: usize) -> bool {
        snapshots.saturating_mul(self.metered) >= 2 * self.unmetered
    }
}
