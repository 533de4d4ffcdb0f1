//! The core of a meshed grid, and the order in which it is eliminated.

use faer::{
    dyn_stack::{MemBuffer, MemStack},
    sparse::{SymbolicSparseColMatRef, linalg::amd},
};

use crate::grid::network::{NONE, Topology};

/// The buses on a loop, at a source, next to a root, or on the way to any of those. The others hang on them as trees.
fn core(topology: &Topology) -> Vec<usize> {
    let mut is_core = vec![false; topology.buses()];
    let sources = topology.sources.iter().map(|source| source.0);
    let loop_ends = topology.loop_ends.iter().map(|end| end.0);
    sources.chain(loop_ends).for_each(|bus| is_core[bus as usize] = true);
    for bus in (0..topology.buses()).rev().filter(|&bus| !topology.is_root(bus)) {
        let parent = topology.near[bus] as usize;
        is_core[bus] |= topology.is_root(parent);
        is_core[parent] |= is_core[bus];
    }
    (0..topology.buses()).filter(|&bus| is_core[bus]).collect()
}

/// The order of elimination and the pattern of the factor, which depend on the grid alone.
#[derive(Debug, Default)]
pub(super) struct Pattern {
    /// The buses and the links of the core.
    pub buses: Vec<usize>,
    pub links: Vec<usize>,
    /// Each bus's place in the order, or `NONE` outside the core.
    pub place: Vec<u32>,
    /// Column `k` of the factor has the later places `rows[starts[k]..starts[k + 1]]`, sorted.
    pub starts: Vec<usize>,
    pub rows: Vec<u32>,
    /// For each link the entry that joins its buses, or `NONE`.
    pub entry: Vec<u32>,
}

impl Pattern {
    pub fn new(topology: &Topology) -> Option<Self> {
        let (core, mut number) = (core(topology), vec![NONE; topology.buses()]);
        core.iter().zip(0..).for_each(|(&bus, own)| number[bus] = own);
        let (buses, mut starts, mut earlier) = (core.len(), vec![0_u32], Vec::new());
        for &bus in &core {
            let others = topology.links_at(bus).map(|(link, far)| number[topology.end(link, !far)]);
            earlier.extend(others.filter(|&other| other < number[bus]));
            starts.push(earlier.len() as u32);
        }
        let graph =
            SymbolicSparseColMatRef::new_unsorted_checked(buses, buses, &starts, None, &earlier);
        let (mut order, mut place) = (vec![0_u32; buses], vec![0_u32; buses]);
        let mut memory =
            MemBuffer::new(amd::order_maybe_unsorted_scratch::<u32>(buses, earlier.len()));
        amd::order_maybe_unsorted(
            &mut order,
            &mut place,
            graph,
            amd::Control::default(),
            MemStack::new(&mut memory),
        )
        .ok()?;

        // A column has its bus's later neighbours, and what the columns that end in it pass on.
        let place = number.iter().map(|&own| *place.get(own as usize).unwrap_or(&NONE)).collect();
        let mut pattern = Self { place, starts: vec![0], ..Self::default() };
        let (mut first_child, mut sibling, mut column) =
            (vec![NONE; buses], vec![NONE; buses], Vec::new());
        for (own, &bus) in order.iter().enumerate() {
            column.clear();
            column.extend(
                topology
                    .links_at(core[bus as usize])
                    .map(|(link, far)| pattern.place[topology.end(link, !far)]),
            );
            let mut child = first_child[own];
            while child != NONE {
                column.extend(pattern.column(child as usize));
                child = sibling[child as usize];
            }
            column.retain(|&row| row as usize > own && row != NONE);
            column.sort_unstable();
            column.dedup();
            if let Some(&parent) = column.first() {
                sibling[own] = std::mem::replace(&mut first_child[parent as usize], own as u32);
            }
            pattern.rows.extend(&column);
            pattern.starts.push(pattern.rows.len());
        }
        pattern.entry = vec![NONE; topology.links()];
        for link in topology.real_links() {
            let [a, b] = [false, true].map(|far| pattern.place[topology.end(link, far)]);
            if b != NONE {
                pattern.entry[link] = pattern.find(a.max(b), a.min(b)) as u32;
                pattern.links.push(link);
            }
        }
        pattern.buses = core;
        Some(pattern)
    }

    /// The position of an entry that is below the diagonal and in the pattern.
    #[inline]
    pub fn find(&self, row: u32, column: u32) -> usize {
        self.starts[column as usize] + self.column(column as usize).partition_point(|&k| k < row)
    }

    #[inline]
    pub fn column(&self, place: usize) -> &[u32] {
        &self.rows[self.starts[place]..self.starts[place + 1]]
    }
}
