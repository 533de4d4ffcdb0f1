//! The validated grid.

use std::{
    fmt,
    sync::{Arc, OnceLock},
};

use super::{
    Branch, Bus, End, Generator, GridBuilder, Load, Phase, Place, Shunt, Source,
    assembly::Assembled,
    index::IdIndex,
    network::{NONE, Network},
    topology::Incidence,
};
use crate::{
    error::{Error, Result},
    id::Id,
};

/// A grid that has been checked and prepared. It cannot change, and a clone is cheap.
///
/// Create one with [`Grid::builder`], read one with [`formats`](crate::formats), or take one from
/// [`feeders`](crate::feeders).
#[derive(Clone)]
pub struct Grid(Arc<Inner>);

struct Inner {
    parts: GridBuilder,
    bus_index: IdIndex,
    branch_index: IdIndex,
    branch_buses: Vec<[u32; 2]>,
    assembled: Assembled,
    /// For each of the user's branches its link, or `NONE`.
    branch_link: OnceLock<Vec<u32>>,
    /// All the branches at each bus, open ones too.
    incidence: OnceLock<Incidence>,
}

impl Grid {
    /// Starts an empty grid.
    pub fn builder() -> GridBuilder {
        GridBuilder::default()
    }

    pub(super) fn new(
        parts: GridBuilder,
        bus_index: IdIndex,
        branch_index: IdIndex,
        branch_buses: Vec<[u32; 2]>,
        assembled: Assembled,
    ) -> Self {
        let (branch_link, incidence) = (OnceLock::new(), OnceLock::new());
        Self(Arc::new(Inner {
            parts,
            bus_index,
            branch_index,
            branch_buses,
            assembled,
            branch_link,
            incidence,
        }))
    }

    /// A copy of the parts, from which to build a changed grid.
    pub fn to_builder(&self) -> GridBuilder {
        self.0.parts.clone()
    }

    /// The buses, in the order in which they were added.
    #[inline]
    pub fn buses(&self) -> &[Bus] {
        &self.0.parts.buses
    }

    /// The branches, in the order in which they were added.
    pub fn branches(&self) -> &[Branch] {
        &self.0.parts.branches
    }

    /// The loads.
    pub fn loads(&self) -> &[Load] {
        &self.0.parts.loads
    }

    /// The sources.
    pub fn sources(&self) -> &[Source] {
        &self.0.parts.sources
    }

    /// The voltage-controlling generators.
    pub fn generators(&self) -> &[Generator] {
        &self.0.parts.generators
    }

    /// The shunts.
    pub fn shunts(&self) -> &[Shunt] {
        &self.0.parts.shunts
    }

    /// What the grid's reader passed over or assumed, one sentence each.
    pub fn notes(&self) -> &[String] {
        &self.0.parts.notes
    }

    /// `(bus, magnitude in pu, angle in degrees)` of an earlier solution.
    pub(crate) fn stored_voltages(&self) -> &[(Id, f64, f64)] {
        &self.0.parts.stored_voltages
    }

    /// Whether the nodes a and b of a network's bus are the opposed legs of a centre-tapped winding.
    pub(crate) fn is_split_phase(&self, position: usize) -> bool {
        let network = self.network();
        self.is_three_phase() && network.topology.live[position] & 0b011 == 0b011 && {
            let [a, b] = [0, 1].map(|leg| network.no_load_voltage[3 * position + leg]);
            // Legs are 180° apart and phases 120°; this is halfway.
            (a * b.conj()).arg().abs() > 150_f64.to_radians()
        }
    }

    /// The bus with the given id.
    pub fn bus(&self, id: impl Into<Id>) -> Option<&Bus> {
        self.bus_index(&id.into()).map(|bus| &self.buses()[bus])
    }

    /// The power base of the figures that were given in per unit.
    pub fn base_mva(&self) -> f64 {
        self.0.parts.base_mva
    }

    /// Whether calculations treat each phase on its own.
    pub fn is_three_phase(&self) -> bool {
        self.0.parts.three_phase
    }

    /// Whether each energised bus has exactly one path to a source.
    pub fn is_radial(&self) -> bool {
        self.network().topology.is_radial()
    }

    /// The buses that no source reaches.
    pub fn de_energised(&self) -> impl Iterator<Item = &Id> {
        self.buses()
            .iter()
            .enumerate()
            .filter(|(bus, _)| self.position(*bus).is_none())
            .map(|(_, bus)| &bus.id)
    }

    /// Every place that has a voltage of its own: each bus of a balanced grid, or each phase of each bus.
    /// A de-energised bus is listed with all its phases.
    pub fn places(&self) -> impl Iterator<Item = Place> + '_ {
        let topology = &self.network().topology;
        self.buses().iter().enumerate().flat_map(move |(index, bus)| {
            let live = self.position(index).map_or(0b111, |position| topology.live[position]);
            (0..topology.width)
                .filter(move |slot| live >> slot & 1 == 1)
                .map(|slot| Place::new(&bus.id, self.phase(slot)))
        })
    }

    #[inline]
    pub(crate) fn network(&self) -> &Network {
        &self.0.assembled.network
    }

    /// Whether two handles share one grid.
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The index in [`buses`](Self::buses) of an id.
    #[inline]
    pub(crate) fn bus_index(&self, id: &Id) -> Option<usize> {
        self.0.bus_index.get(id)
    }

    /// The same, with an error that names `context` for an unknown id.
    #[inline]
    pub(crate) fn require_bus(&self, id: &Id, context: impl fmt::Display) -> Result<usize> {
        self.bus_index(id).ok_or_else(|| Error::unknown_bus(id, context))
    }

    /// The index in [`branches`](Self::branches) of an id.
    pub(crate) fn branch_index(&self, id: &Id) -> Option<usize> {
        self.0.branch_index.get(id)
    }

    /// The network's bus for an index in [`buses`](Self::buses), unless it is de-energised.
    #[inline]
    pub(crate) fn position(&self, bus: usize) -> Option<usize> {
        present(self.0.assembled.position[bus])
    }

    /// The index in [`buses`](Self::buses) of a network's bus, unless it is a joint or an open end.
    #[inline]
    pub(crate) fn user_bus(&self, position: usize) -> Option<usize> {
        present(self.0.assembled.user_bus[position])
    }

    /// The phase of a node's or a port's slot within its bus; `None` in a balanced grid.
    pub(crate) fn phase(&self, slot: usize) -> Option<Phase> {
        self.is_three_phase().then(|| Phase::from_slot(slot))
    }

    /// The place of a network's node.
    pub(crate) fn node_place(&self, node: usize) -> Option<Place> {
        self.place(node, self.network().topology.width)
    }

    /// The place of a network's port.
    pub(crate) fn port_place(&self, port: usize) -> Option<Place> {
        self.place(port, self.network().topology.ports_per_bus)
    }

    fn place(&self, index: usize, per_bus: usize) -> Option<Place> {
        Some(Place::new(
            &self.buses()[self.user_bus(index / per_bus)?].id,
            self.phase(index % per_bus),
        ))
    }

    /// The indices in [`buses`](Self::buses) of a branch's `from` and `to` bus.
    pub(crate) fn branch_buses(&self, branch: usize) -> [usize; 2] {
        self.0.branch_buses[branch].map(|bus| bus as usize)
    }

    /// The index in [`branches`](Self::branches) of a link and the end at its near bus, unless it feeds a joint.
    pub(crate) fn user_branch(&self, link: usize) -> Option<(usize, End)> {
        let (branch, reversed) = self.0.assembled.user_branch[link];
        present(branch).map(|branch| (branch, if reversed { End::To } else { End::From }))
    }

    /// The link of a branch and whether `end` is its far end, unless the branch is de-energised.
    pub(crate) fn link_end(&self, branch: usize, end: End) -> Option<(usize, bool)> {
        let links = self.0.branch_link.get_or_init(|| {
            let mut links = vec![NONE; self.branches().len()];
            for (link, &(branch, _)) in self.0.assembled.user_branch.iter().enumerate() {
                if branch != NONE {
                    links[branch as usize] = link as u32;
                }
            }
            links
        });
        let link = present(links[branch])?;
        Some((link, self.user_branch(link)?.1 != end))
    }

    /// The branch between two indices in [`buses`](Self::buses), and its end at the first.
    /// Of parallel branches it is the only closed one; else the error is the cause.
    pub(crate) fn branch_between(&self, bus: usize, toward: usize) -> Result<(usize, End), String> {
        let incidence = self
            .0
            .incidence
            .get_or_init(|| Incidence::new(self.buses().len(), &self.0.branch_buses));
        // Search from the bus with fewer branches, which keeps the feeders of a busbar from costing its square.
        let swap = incidence.at(toward).len() < incidence.at(bus).len();
        let (here, there) = if swap { (toward, bus) } else { (bus, toward) };
        let between = || {
            (incidence.at(here).filter(move |&(_, _, other)| other as usize == there)).map(
                move |(branch, end, _)| {
                    (branch, if (end == 1) != swap { End::To } else { End::From })
                },
            )
        };
        let mut closed = between().filter(|&(branch, _)| self.branches()[branch].is_closed());
        let ids = || (&self.buses()[bus].id, &self.buses()[toward].id);
        match (closed.next(), closed.next()) {
            (Some(only), None) => Ok(only),
            (None, _) => between()
                .next()
                .ok_or_else(|| format!("no branch joins buses {} and {}", ids().0, ids().1)),
            _ => Err(format!(
                "several closed branches join buses {} and {}; name one by its id",
                ids().0,
                ids().1
            )),
        }
    }
}

#[inline]
fn present(index: u32) -> Option<usize> {
    (index != NONE).then_some(index as usize)
}

impl fmt::Debug for Grid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Grid")
            .field("buses", &self.buses().len())
            .field("branches", &self.branches().len())
            .field("loads", &self.loads().len())
            .field("sources", &self.sources().len())
            .field("three_phase", &self.is_three_phase())
            .finish_non_exhaustive()
    }
}
