//! The order in which unknowns are eliminated, and their columns.

use faer::{
    dyn_stack::{MemBuffer, MemStack},
    sparse::{SymbolicSparseColMat, linalg::amd},
};

use crate::{
    grid::network::{NONE, Topology},
    jacobian::variables::{Layout, Variable},
    metering::{Metering, slots},
};

/// The buses in the order of their elimination: from the leaves on a tree, else by minimum degree.
pub(super) struct Order {
    pub buses: Vec<u32>,
    /// For each bus its position in `buses`.
    turn: Vec<u32>,
}

impl Order {
    pub fn new(topology: &Topology) -> Self {
        let buses = (topology.links() > topology.buses())
            .then(|| minimum_degree(topology))
            .flatten()
            .unwrap_or_else(|| (0..topology.buses() as u32).rev().collect());
        let mut turn = vec![0; buses.len()];
        for (position, &bus) in buses.iter().enumerate() {
            turn[bus as usize] = position as u32;
        }
        Self { buses, turn }
    }

    /// The links at a bus whose other end comes `later`, or else earlier.
    pub fn links<'a>(
        &'a self,
        topology: &'a Topology,
        bus: usize,
        later: bool,
    ) -> impl Iterator<Item = usize> + 'a {
        (topology.links_at(bus))
            .filter(move |&(link, far)| {
                (self.turn[topology.end(link, !far)] > self.turn[bus]) == later
            })
            .map(|(link, _)| link)
    }

    /// Visits the unknowns of one snapshot in order. A link's current goes with the later of its two buses.
    pub fn for_each_unknown(
        &self,
        topology: &Topology,
        injecting: &[u8],
        mut visit: impl FnMut(Variable),
    ) {
        let width = topology.width;
        for bus in self.buses.iter().map(|&bus| bus as usize) {
            for slot in slots(injecting[bus]) {
                visit(Variable::Power(bus * topology.ports_per_bus + slot));
            }
            for link in self.links(topology, bus, false) {
                (0..width).for_each(|phase| visit(Variable::Current(link * width + phase)));
            }
            (0..width).for_each(|phase| visit(Variable::Voltage(bus * width + phase)));
        }
    }
}

/// `None` if memory runs out, which leaves the slower feeding order.
fn minimum_degree(topology: &Topology) -> Option<Vec<u32>> {
    let buses = topology.buses();
    let (mut starts, mut neighbours) = (vec![0_u32], Vec::new());
    let mut around = Vec::new();
    for bus in 0..buses {
        around.extend(topology.links_at(bus).map(|(link, far)| topology.end(link, !far) as u32));
        around.sort_unstable();
        around.dedup();
        neighbours.append(&mut around);
        starts.push(neighbours.len() as u32);
    }
    let mut memory = MemBuffer::try_new(amd::order_scratch::<u32>(buses, neighbours.len())).ok()?;
    let pattern = SymbolicSparseColMat::new_checked(buses, buses, starts, None, neighbours);
    let (mut order, mut inverse) = (vec![0; buses], vec![0; buses]);
    let stack = MemStack::new(&mut memory);
    amd::order(&mut order, &mut inverse, pattern.as_ref(), amd::Control::default(), stack).ok()?;
    Some(order)
}

/// The real columns of a window. A power that couples the snapshots has one column for all of them.
pub(super) struct Columns {
    layout: Layout,
    /// For each unknown of one snapshot and each of its parts, the column in the first snapshot and how far it
    /// moves from one snapshot to the next.
    places: Vec<[(u32, u8); 2]>,
    pub count: usize,
}

impl Columns {
    pub fn new(topology: &Topology, order: &Order, metering: &Metering, snapshots: usize) -> Self {
        let layout = Layout::of(topology);
        let mut places = vec![[(NONE, 2); 2]; layout.stride];
        for load in metering.slow_loads() {
            let coupled = load.drift.map(f64::is_finite);
            let step = coupled.iter().filter(|&&coupled| !coupled).count() as u8;
            places[layout.index(0, Variable::Power(load.port as usize))] =
                coupled.map(|coupled| (NONE, if coupled { 0 } else { step }));
        }
        let mut count = 0;
        order.for_each_unknown(topology, metering.injecting(), |variable| {
            let [real, imaginary] = &mut places[layout.index(0, variable)];
            let length = |step: u8| if step == 0 { 1 } else { snapshots as u32 };
            real.0 = count;
            imaginary.0 = count + if real.1 == 2 { 1 } else { length(real.1) };
            count += length(real.1) + length(imaginary.1);
        });
        Self { layout, places, count: count as usize }
    }

    /// The columns of the real and the imaginary part of an unknown, which must be in use.
    #[inline]
    pub fn of(&self, snapshot: usize, variable: Variable) -> [u32; 2] {
        let [real, imaginary] = self.places[self.layout.index(0, variable)];
        let column = |(first, step): (u32, u8)| first + u32::from(step) * snapshot as u32;
        [column(real), column(imaginary)]
    }
}
