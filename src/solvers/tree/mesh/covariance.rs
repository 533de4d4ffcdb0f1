//! Selected inversion on a meshed grid, by Takahashi's recurrence.

use num_complex::Complex64;

use super::{Mesh, Pattern};
use crate::{
    jacobian::{equations::PortCurrent, variables::Layout},
    solvers::{
        local::{LocalCovariance, jittered},
        problem::Problem,
        tree::{
            block::{Matrix, Repeated, Vector},
            bus::by_power,
            covariance::{Inverse, LEAST_SHARE, LEAST_SIGMA, pack},
            lanes::vectorised,
        },
    },
};

/// A current's variance is a difference of the voltages', times the admittance squared. Below this share of theirs it
/// is a few roundings, which may be the same ones twice.
const LEAST_DIFFERENCE: f64 = 1e-11;
/// What cancels is mostly the admittances, so the second time they differ by this factor, and round differently.
const JITTER: f64 = 1.0 + 3e-11;

/// Minus the part of a block of the inverse that has the rows and the columns of `u` (0) or of `λ` (1).
fn part<const N: usize, const M: usize>(block: &Matrix<M>, row: usize, column: usize) -> Matrix<N> {
    Matrix(std::array::from_fn(|i| std::array::from_fn(|j| -block.0[row * N + i][column * N + j])))
}

impl<const N: usize, const M: usize> Mesh<N, M> {
    /// See [`Tree::covariance`](crate::solvers::tree::Tree::covariance).
    ///
    /// Variances are small differences here, times squared admittances, and no simple bound says how many digits are
    /// left. So they are found twice. A link on which rounding shows is marked as lacking, and a bus spoils them all.
    pub fn covariance(problem: &Problem, state: &[Complex64]) -> Option<LocalCovariance> {
        let mut this = Self::default();
        if !this.prepare(problem, true) || this.others.iter().any(|one| one.1.sigma < LEAST_SIGMA) {
            return None;
        }
        let pattern = this.pattern.take()?;
        let mut table = this.tabulate(problem, &pattern, state)?;
        this.admittance.iter_mut().for_each(|admittance| *admittance *= JITTER);
        let twin = this.tabulate(problem, &pattern, &jittered(state))?;
        table.keep_what_agrees(twin).then_some(table)
    }

    fn tabulate(
        &mut self,
        problem: &Problem,
        pattern: &Pattern,
        state: &[Complex64],
    ) -> Option<LocalCovariance> {
        let topology = &problem.network.topology;
        self.kernel.factorise_closely(problem, state)?;
        self.assemble(problem, pattern, state);
        self.factorise(pattern);
        let supplies: Vec<_> = topology
            .islands
            .iter()
            .map(|island| self.supply(problem, pattern, state, island.start))
            .collect();
        vectorised(
            #[inline(always)]
            || self.invert(pattern),
        );

        let mut table = LocalCovariance::new(topology, N / 2);
        let own = |bus: usize| &self.diagonal[pattern.place[bus] as usize];
        let of_core =
            |bus: usize| Some([(0, 0), (0, 1), (1, 1)].map(|(i, j)| part(own(bus), i, j)));
        let (inputs, mut trees) = (&self.kernel.inputs, Inverse::default());
        self.kernel.invert(problem, state, &of_core, &mut trees)?;
        self.kernel.tabulate(problem, state, &trees.joints, &mut table, 0)?;
        for &bus in &pattern.buses {
            let (vv, mut sv, mut ss) = (part::<N, M>(own(bus), 0, 0), Matrix::ZERO, Matrix::ZERO);
            if topology.is_root(bus) {
                [sv, ss] = supplies[topology.island_of(bus)];
            } else if problem.window.injecting[bus] != 0 {
                let prior = inputs.covariance(&inputs.buses[bus]);
                let gain = prior * by_power::<N, 2>(problem, state, bus);
                (sv, ss) =
                    (gain * part(own(bus), 1, 0), prior + gain * part(own(bus), 1, 1) * gain.t());
                if (0..N).any(|at| ss.0[at][at] < LEAST_SHARE * prior.0[at][at]) {
                    return None;
                }
            }
            (0..N / 2).for_each(|t| pack::<N, 2>(table.bus_mut(t, bus), t, &[&[&vv], &[&sv, &ss]]));
        }
        for &link in &pattern.links {
            let [near, far] = [false, true].map(|far| topology.end(link, far));
            let (uu, vv) = (part::<N, M>(own(near), 0, 0), part::<N, M>(own(far), 0, 0));
            let between = part::<N, M>(&self.lower[pattern.entry[link] as usize], 0, 0);
            let vu = if pattern.place[far] > pattern.place[near] { between } else { between.t() };
            let [a, y] = [&problem.network.coefficients.ratio, &self.admittance]
                .map(|all| Repeated::<2>::of(all, link));
            let (iu, iv) = (y * (a * uu - vu), y * (a * vu.t() - vv));
            let mut ii = (iu * a.t() - iv) * y.t();
            if ii.trace() < LEAST_DIFFERENCE * self.admittance[link].norm_sqr() * vv.trace() {
                ii = Matrix([[f64::NAN; N]; N]);
            }
            for t in 0..N / 2 {
                pack::<N, 2>(table.link_mut(t, link), t, &[&[&uu], &[&vu, &vv], &[&iu, &iv, &ii]]);
            }
        }
        Some(table)
    }

    /// Replaces the factors by the inverse, on their pattern.
    #[inline(always)]
    fn invert(&mut self, pattern: &Pattern) {
        for place in (0..self.diagonal.len()).rev() {
            let (first, rows) = (pattern.starts[place], pattern.column(place));
            self.scratch.clear();
            self.scratch.extend(&self.lower[first..first + rows.len()]);
            for (offset, &row) in rows.iter().enumerate() {
                let mut entry = Matrix::ZERO;
                for (&other, factor) in rows.iter().zip(&self.scratch) {
                    let known = match row.cmp(&other) {
                        std::cmp::Ordering::Equal => self.diagonal[row as usize],
                        std::cmp::Ordering::Greater => self.lower[pattern.find(row, other)],
                        std::cmp::Ordering::Less => self.lower[pattern.find(other, row)].t(),
                    };
                    entry = entry - known * *factor;
                }
                self.lower[first + offset] = entry;
                self.diagonal[place] = self.diagonal[place] - self.scratch[offset].t() * entry;
            }
        }
    }

    /// `[sv, ss]` of a root's power, which is all but free and so follows from the voltages around it.
    fn supply(
        &self,
        problem: &Problem,
        pattern: &Pattern,
        state: &[Complex64],
        root: usize,
    ) -> [Matrix<N>; 2] {
        let (topology, figures) = (&problem.network.topology, &problem.network.coefficients);
        // The power is −V·conj(Σ Y·V), over the root and its neighbours.
        let mut admittances = vec![(root, figures.total_shunt[root])];
        for (link, far) in topology.links_at(root) {
            let (a, y) = (figures.ratio[link], self.admittance[link]);
            let (own, other) = if far { (y, -y * a) } else { (y * a.norm_sqr(), -y * a.conj()) };
            admittances.extend([(root, own), (topology.end(link, !far), other)]);
        }
        let mut gradients: Vec<(usize, Matrix<N>)> = admittances
            .iter()
            .map(|&(bus, _)| (pattern.place[bus] as usize, Matrix::ZERO))
            .collect();
        for t in 0..N / 2 {
            let one = Layout::of(topology).view(state, t);
            let voltage = one.voltage[root];
            gradients[0].1.add_linear(
                t,
                t,
                PortCurrent::new(one.power[root], voltage).current.conj(),
            );
            for (gradient, (_, admittance)) in gradients.iter_mut().zip(&admittances) {
                gradient.1.add_conjugating(t, -voltage * admittance.conj());
            }
        }
        let [mut sv, mut ss] = [Matrix::<N>::ZERO; 2];
        for row in 0..N {
            let mut solution = vec![Vector::<M>::ZERO; pattern.buses.len()];
            for (place, gradient) in &gradients {
                (0..N).for_each(|k| solution[*place].0[k] -= gradient.0[row][k]);
            }
            self.solve(pattern, &mut solution);
            let voltage = |place: usize| Vector::<N>(std::array::from_fn(|k| solution[place].0[k]));
            sv.0[row] = voltage(gradients[0].0).0;
            ss.0[row] = gradients
                .iter()
                .fold(Vector::ZERO, |sum, (place, gradient)| sum + *gradient * voltage(*place))
                .0;
        }
        [sv, ss]
    }
}
