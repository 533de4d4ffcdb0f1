//! Single snapshots of one balanced feeder, solved side by side in the lanes of the kernel.

use num_complex::{Complex, Complex64};

use super::{
    block::{Matrix, Vector},
    inputs::{Inputs, Local},
    kernel::Kernel,
    lanes::{LANES, Lanes, Wide},
    row::Row,
};
use crate::{grid::network::NONE, jacobian::variables::Layout, solvers::problem::Problem};

#[derive(Debug, Default)]
pub(crate) struct Together {
    kernel: Kernel<2, 2, Wide>,
    inputs: [Inputs<2>; LANES],
    state: Vec<Complex<Wide>>,
    /// One lane's state, of which only what a reading sees is kept up to date.
    seen: Vec<Complex64>,
}

/// Whether two problems lead the kernel down the same path.
fn are_alike(one: &Inputs<2>, other: &Inputs<2>) -> bool {
    let shape = |local: &Local<2>| (local.coupled, local.has_voltage, local.fold);
    one.synchronised == other.synchronised
        && one.others.iter().map(|row| row.0).eq(other.others.iter().map(|row| row.0))
        && one.buses.iter().zip(&other.buses).all(|(one, other)| shape(one) == shape(other))
}

impl Together {
    /// Takes in the problems, and returns whether the kernel covers them and they have their readings in the same
    /// places.
    pub fn prepare(&mut self, problems: &[Problem; LANES]) -> bool {
        for (inputs, problem) in self.inputs.iter_mut().zip(problems) {
            if problem.window.injecting != problems[0].window.injecting
                || !inputs.gather(problem, false)
            {
                return false;
            }
            inputs.fold(problem);
        }
        let ([first, rest @ ..], wide) = (&self.inputs, &mut self.kernel.inputs);
        if !rest.iter().all(|other| are_alike(first, other)) {
            return false;
        }
        wide.synchronised.clone_from(&first.synchronised);
        wide.buses.clear();
        wide.buses.extend(first.buses.iter().enumerate().map(|(bus, local)| {
            let [a, b, c, d] = &self.inputs;
            let lanes = [&a.buses[bus], &b.buses[bus], &c.buses[bus], &d.buses[bus]];
            Local {
                power: Vector::interleaved(|lane| &lanes[lane].power),
                variance: Vector::interleaved(|lane| &lanes[lane].variance),
                voltage: Vector::interleaved(|lane| &lanes[lane].voltage),
                coupled: local.coupled,
                has_voltage: local.has_voltage,
                fold: local.fold,
            }
        }));
        wide.covariances.clear();
        wide.covariances.extend((0..first.covariances.len()).map(|index| {
            let entry =
                |i: usize, j: usize| Wide::each(|k| self.inputs[k].covariances[index].0[i][j]);
            Matrix([0, 1].map(|i| [entry(i, 0), entry(i, 1)]))
        }));
        true
    }

    pub fn start_from(&mut self, states: &[Vec<Complex64>; LANES]) {
        let [a, b, c, d] = states;
        self.state.clear();
        self.state.extend(a.iter().zip(b).zip(c).zip(d).map(|(((a, b), c), d)| {
            Complex::new(Wide([a.re, b.re, c.re, d.re]), Wide([a.im, b.im, c.im, d.im]))
        }));
        self.seen.resize(a.len(), Complex64::ZERO);
    }

    /// Copies out where one lane has got to.
    pub fn read(&self, lane: usize, state: &mut [Complex64]) {
        for (own, all) in state.iter_mut().zip(&self.state) {
            *own = Complex64::new(all.re.0[lane], all.im.0[lane]);
        }
    }

    /// Takes a step in each lane, and returns their sizes.
    pub fn step(&mut self, problems: &[Problem; LANES]) -> [f64; LANES] {
        let topology = &problems[0].network.topology;
        let layout = Layout::of(topology);
        self.kernel.rows.clear();
        for (index, &(owner, _)) in self.inputs[0].others.iter().enumerate() {
            let bus = owner as usize;
            let parent = if topology.near[bus] == NONE { bus } else { topology.near[bus] as usize };
            let rows: [Row<2>; LANES] = std::array::from_fn(|lane| {
                for at in [parent, bus, layout.first_current + bus, layout.first_power + bus] {
                    self.seen[at] =
                        Complex64::new(self.state[at].re.0[lane], self.state[at].im.0[lane]);
                }
                Row::new::<2>(&problems[lane], &self.seen, &self.inputs[lane].others[index])
            });
            self.kernel.rows.push(Row {
                bus: owner,
                by_parent: Vector::interleaved(|lane| &rows[lane].by_parent),
                by_current: Vector::interleaved(|lane| &rows[lane].by_current),
                weight: Wide::each(|lane| rows[lane].weight),
                residual: Wide::each(|lane| rows[lane].residual),
            });
        }
        self.kernel.eliminate(&problems[0], &self.state, false);
        self.kernel.substitute(&problems[0], &mut self.state).0
    }
}
