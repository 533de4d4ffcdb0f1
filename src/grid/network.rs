//! The grid as the equations see it: energised buses in feeding order, in per unit.
//!
//! * A *bus* here is a position in that order, where a parent always comes before its children. Some are
//!   not the user's: the open end of a half-open branch, and the joints that split a bus with many children.
//! * A *link* joins a `near` and a `far` bus. Link `k` feeds bus `k` from its parent, and does not exist
//!   where `k` is a root. The links that close loops follow, from `buses()` on.
//! * Each bus has `width` *nodes* and each link `width` *conductors*: one, or three for three phases.
//! * A *port* is a place where power is drawn: a node against neutral, or in a grid with delta loads a
//!   pair of nodes.
//!
//! With `I` the series current of a link, flowing toward its far bus,
//!
//! ```text
//! ratio·V_near − far_ratio·V_far = impedance·I
//! I_near =  ratioᴴ·I     + near_shunt·V_near     (the current into the link at each end)
//! I_far  = −far_ratioᴴ·I + far_shunt·V_far
//! ```

use std::ops::Range;

use num_complex::{Complex, Complex64};

/// The absent index.
pub(crate) const NONE: u32 = u32::MAX;

/// How buses and links connect.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Topology {
    /// Nodes per bus: 1 or 3.
    pub width: usize,
    /// Ports per bus: `width`, or 6 where the grid has delta loads.
    pub ports_per_bus: usize,
    /// For each link its near bus, which for link `k < buses()` is the parent of bus `k`, or `NONE`.
    pub near: Vec<u32>,
    /// For each link its far bus.
    pub far: Vec<u32>,
    /// The children of bus `k` are the buses `children[k][0]..children[k][1]`.
    pub children: Vec<[u32; 2]>,
    /// `(bus, link)` for both ends of each link that closes a loop, sorted.
    pub loop_ends: Vec<(u32, u32)>,
    /// The buses of each connected part. The first one is its root, and has a source.
    pub islands: Vec<Range<usize>>,
    /// For each bus, one bit per energised node.
    pub live: Vec<u8>,
    /// For each bus, one bit per port that has a load or a generator.
    pub loaded: Vec<u8>,
    /// The buses with a source, sorted, each with whether its phases are free.
    pub sources: Vec<(u32, bool)>,
}

impl Topology {
    #[inline]
    pub fn buses(&self) -> usize {
        self.children.len()
    }

    #[inline]
    pub fn links(&self) -> usize {
        self.near.len()
    }

    #[inline]
    pub fn nodes(&self) -> usize {
        self.buses() * self.width
    }

    #[inline]
    pub fn conductors(&self) -> usize {
        self.links() * self.width
    }

    #[inline]
    pub fn ports(&self) -> usize {
        self.buses() * self.ports_per_bus
    }

    /// Whether no link closes a loop and each island has one source.
    pub fn is_radial(&self) -> bool {
        self.links() == self.buses() && self.sources.len() == self.islands.len()
    }

    #[inline]
    pub fn is_root(&self, bus: usize) -> bool {
        self.near[bus] == NONE
    }

    /// The links that exist, which leaves out the positions of the roots.
    pub fn real_links(&self) -> impl Iterator<Item = usize> + '_ {
        (0..self.links()).filter(|&link| self.near[link] != NONE)
    }

    #[inline]
    pub fn children_of(&self, bus: usize) -> Range<usize> {
        self.children[bus][0] as usize..self.children[bus][1] as usize
    }

    /// The links at a bus, each with whether the bus is its far end.
    #[inline]
    pub fn links_at(&self, bus: usize) -> impl Iterator<Item = (usize, bool)> + '_ {
        let first = self.loop_ends.partition_point(|&(end, _)| (end as usize) < bus);
        let loops =
            self.loop_ends[first..].iter().take_while(move |&&(end, _)| end as usize == bus);
        (!self.is_root(bus))
            .then_some((bus, true))
            .into_iter()
            .chain(self.children_of(bus).map(|child| (child, false)))
            .chain(
                loops.map(move |&(_, link)| {
                    (link as usize, self.far[link as usize] as usize == bus)
                }),
            )
    }

    /// The bus at one end of a link.
    #[inline]
    pub fn end(&self, link: usize, far: bool) -> usize {
        (if far { self.far[link] } else { self.near[link] }) as usize
    }

    #[inline]
    pub fn is_live(&self, node: usize) -> bool {
        self.live[node / self.width] >> (node % self.width) & 1 == 1
    }

    /// The node that a port draws its current from, and the node that it returns it to, if not neutral.
    #[inline]
    pub fn port_nodes(&self, port: usize) -> (usize, Option<usize>) {
        if self.ports_per_bus == self.width {
            return (port, None);
        }
        let (first, slot) = (port / 6 * 3, port % 6);
        (first + slot % 3, (slot >= 3).then(|| first + (slot + 1) % 3))
    }

    /// Whether a bus has a source, and if so whether its phases are free.
    pub fn source_at(&self, bus: usize) -> Option<bool> {
        self.sources
            .binary_search_by_key(&(bus as u32), |&(bus, _)| bus)
            .ok()
            .map(|k| self.sources[k].1)
    }

    /// The position in `islands` of a bus's island.
    pub fn island_of(&self, bus: usize) -> usize {
        self.islands.partition_point(|island| island.end <= bus)
    }
}

/// The `width × width` matrices of the links and buses, each stored by rows, one after the other.
///
/// The scalar is generic so that the same equations can be evaluated in exact arithmetic.
#[derive(Debug, Clone, Default)]
pub(crate) struct Coefficients<S = f64> {
    pub ratio: Vec<Complex<S>>,
    /// Empty where every link has the identity, as in every balanced grid.
    pub far_ratio: Vec<Complex<S>>,
    pub impedance: Vec<Complex<S>>,
    pub near_shunt: Vec<Complex<S>>,
    pub far_shunt: Vec<Complex<S>>,
    /// For each bus, its own shunts.
    pub bus_shunt: Vec<Complex<S>>,
    /// For each bus, its own shunts and those of the link ends at it.
    pub total_shunt: Vec<Complex<S>>,
}

/// What a link has beyond a series impedance, and whether the bus that it feeds has a shunt. Most have neither.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Extras {
    pub has_ratio: bool,
    pub has_shunt: bool,
}

/// The topology with its figures.
#[derive(Debug, Clone, Default)]
pub(crate) struct Network {
    pub topology: Topology,
    pub coefficients: Coefficients,
    /// For each link.
    pub extras: Vec<Extras>,
    /// The power of 1 pu at one port. It follows from the impedances and not from the user's base, so that
    /// tolerances mean the same on every grid: 1 pu drawn at the far end drops the voltage by about 10 %.
    pub base_kva: f64,
    /// The sum of the grid's nominal apparent loads, in pu.
    pub total_load: f64,
    /// For each bus, the nominal apparent power of its loads and generators, in pu.
    pub bus_load: Vec<f32>,
    /// For each bus, the size of the impedance along the feeding links from its root, in pu.
    pub distance: Vec<f32>,
    /// For each island, the angle in radians that its root's first node has where no phasor says otherwise.
    pub reference_angle: Vec<f64>,
    /// Each node's voltage without load when the roots are at 1 pu and their reference angle.
    pub no_load_voltage: Vec<Complex64>,
}

impl Network {
    /// The amperes of 1 pu of current at a bus of the given nominal voltage.
    pub fn base_amperes(&self, nominal_kv: f64) -> f64 {
        self.base_kva * self.topology.width as f64 / (3.0_f64.sqrt() * nominal_kv)
    }
}
