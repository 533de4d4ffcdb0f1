//! The sparse solver, set up for the unknowns of a grid.

use num_complex::Complex64;

use super::sparse::{Factor, Plan, Target};
use crate::{
    grid::network::{NONE, Topology},
    jacobian::{
        factors::{self, Origin, Point},
        system::System,
        variables::{Layout, Variable},
    },
    metering::{slots, unmetered::SlowLoad},
};

/// Rows with their targets, and their factorisation.
#[derive(Debug, Default)]
pub(crate) struct Linear {
    pub system: System,
    pub targets: Vec<Target>,
    pub plan: Plan,
    pub factor: Factor,
    /// The pattern that `plan` was made for: the rows' starts and their columns.
    pattern: (Vec<usize>, Vec<u32>),
}

/// Which unknowns there are.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Unknowns<'a> {
    pub topology: &'a Topology,
    pub injecting: &'a [u8],
    pub slow: &'a [SlowLoad],
    pub snapshots: usize,
}

impl Linear {
    pub fn clear(&mut self, at: &Point) {
        self.system.clear(at);
        self.targets.clear();
    }

    /// Adds a factor's row, linearised at a point.
    pub fn add(&mut self, factor: &factors::Factor, at: &Point, sigma: f64) {
        let residual = self.system.add(factor, at);
        self.targets.resize(self.system.rows() - 1, Target { residual: 0.0, sigma: 0.0 });
        self.targets.push(Target { residual, sigma });
    }

    /// Plans for the rows, unless their pattern is that of the last call.
    pub fn prepare(&mut self, unknowns: Unknowns) {
        let columns = || self.system.entries.iter().map(|entry| entry.0);
        if self.pattern.0 != self.system.starts || !columns().eq(self.pattern.1.iter().copied()) {
            self.pattern = (self.system.starts.clone(), columns().collect());
            let (block_of, blocks) = unknowns.blocks(self.system.columns / 2);
            // In a balanced grid the laws already bring each bus's and each link's unknowns together.
            let together = if unknowns.topology.width == 1 {
                System::default()
            } else {
                unknowns.neighbourhoods()
            };
            self.plan = Plan::new(
                &self.system,
                &together,
                (&block_of, blocks),
                unknowns.along_time(blocks, self.system.shared),
            );
        }
    }

    /// The sum of the squared residuals, each in its own sigmas.
    pub fn cost(&self) -> f64 {
        self.targets
            .iter()
            .filter(|target| target.sigma > 0.0)
            .map(|target| (target.residual / target.sigma).powi(2))
            .sum()
    }

    /// Each row's residual after the step that the factor gives.
    pub fn remainders(&self) -> impl Iterator<Item = f64> + '_ {
        let mut step = Vec::new();
        self.factor.solve(&mut step);
        self.targets.iter().enumerate().map(move |(row, target)| {
            target.residual
                - self
                    .system
                    .row(row)
                    .iter()
                    .map(|&(column, gradient)| gradient * step[column as usize])
                    .sum::<f64>()
        })
    }

    /// The step that the factor gives, as a change of each unknown.
    pub fn solve(&self, step: &mut Vec<Complex64>) {
        let mut columns = Vec::new();
        self.factor.solve(&mut columns);
        step.clear();
        step.extend(columns.chunks_exact(2).map(|pair| Complex64::new(pair[0], pair[1])));
    }

    pub fn factorise(&mut self, unknowns: Unknowns) {
        self.prepare(unknowns);
        self.factor.compute(&self.plan, &self.system, &self.targets);
    }
}

impl Unknowns<'_> {
    /// Groups the unknowns for ordering: a bus's voltages, feeding currents and powers go together. A slow
    /// load stands alone, so that a long window can keep it while the rest of its snapshot is eliminated.
    fn blocks(&self, count: usize) -> (Vec<u32>, usize) {
        let (topology, layout) = (self.topology, Layout::of(self.topology));
        let mut block_of = vec![NONE; count];
        let mut blocks = 0;
        let mut fresh = || {
            blocks += 1;
            blocks - 1
        };
        for snapshot in 0..self.snapshots {
            for link in 0..topology.links() {
                let block = fresh();
                self.of_link_or_bus(link, |variable| {
                    block_of[layout.index(snapshot, variable)] = block
                });
            }
            for load in self.slow.iter().filter(|_| self.snapshots > 2) {
                block_of[layout.index(snapshot, Variable::Power(load.port as usize))] = fresh();
            }
        }
        block_of[layout.stride * self.snapshots..].fill_with(&mut fresh);
        (block_of, blocks as usize)
    }

    /// Each block's place in the order that takes one snapshot after the other, from the leaves inward, and
    /// carries the slow loads along. It is linear in the snapshots, and dense in those loads.
    fn along_time(&self, blocks: usize, shared: usize) -> Option<Vec<u32>> {
        let (links, slow) = (self.topology.links(), self.slow.len());
        // Cutting the feeder costs some four unknowns per snapshot, and cutting time two per load.
        if self.snapshots <= 2 || slow + shared > 4 * self.snapshots * self.topology.width {
            return None;
        }
        let per_snapshot = links + slow;
        let place = |block: usize| match block.checked_sub(per_snapshot * self.snapshots) {
            Some(index) if index < shared => (self.snapshots, 0, index),
            // Each load that has running sums has one for each snapshot but the first.
            Some(index) => ((index - shared) % (self.snapshots - 1) + 1, 1, index),
            None if block % per_snapshot < links => {
                (block / per_snapshot, 0, links - block % per_snapshot)
            }
            None => (block / per_snapshot, 2, block),
        };
        let mut order: Vec<usize> = (0..blocks).collect();
        order.sort_by_key(|&block| place(block));
        let mut rank = vec![0; blocks];
        order.into_iter().zip(0..).for_each(|(block, place)| rank[block] = place);
        Some(rank)
    }

    fn of_link_or_bus(&self, link: usize, mut visit: impl FnMut(Variable)) {
        let topology = self.topology;
        if topology.near[link] != NONE {
            (0..topology.width)
                .for_each(|phase| visit(Variable::Current(link * topology.width + phase)));
        }
        if link < topology.buses() {
            self.of_bus(link).for_each(visit);
        }
    }

    /// A bus's voltages, and the powers of its ports that inject.
    pub fn of_bus(&self, bus: usize) -> impl Iterator<Item = Variable> {
        let (width, ports) = (self.topology.width, self.topology.ports_per_bus);
        let voltages = (bus * width..(bus + 1) * width).map(Variable::Voltage);
        voltages
            .chain(slots(self.injecting[bus]).map(move |slot| Variable::Power(bus * ports + slot)))
    }

    /// The voltages at a link's near and far end, and its currents.
    pub fn of_link(&self, link: usize) -> impl Iterator<Item = Variable> {
        let width = self.topology.width;
        let span = move |index: usize| index * width..(index + 1) * width;
        let ends = span(self.topology.end(link, false)).chain(span(self.topology.end(link, true)));
        ends.map(Variable::Voltage).chain(span(link).map(Variable::Current))
    }

    /// For each snapshot, one row per bus and then one per link, over all its unknowns. A root has no link,
    /// and that row is empty.
    pub fn neighbourhoods(&self) -> System {
        let (topology, layout) = (self.topology, Layout::of(self.topology));
        let mut rows = System::default();
        for snapshot in 0..self.snapshots {
            let entry = |variable| (2 * layout.index(snapshot, variable) as u32, 1.0);
            for bus in 0..topology.buses() {
                rows.entries.extend(self.of_bus(bus).map(entry));
                rows.end_row(Origin::Law);
            }
            for link in 0..topology.links() {
                if topology.near[link] != NONE {
                    rows.entries.extend(self.of_link(link).map(entry));
                }
                rows.end_row(Origin::Law);
            }
        }
        rows
    }
}

/// Adds `length` times a step to a state.
pub(crate) fn advance(state: &mut [Complex64], step: &[Complex64], length: f64) {
    state.iter_mut().zip(step).for_each(|(unknown, change)| *unknown += change * length);
}

/// The largest of some sizes, or NaN if any is.
#[inline]
pub(crate) fn largest(sizes: impl IntoIterator<Item = f64>) -> f64 {
    sizes.into_iter().fold(0.0, |most, size| if size > most || size.is_nan() { size } else { most })
}
