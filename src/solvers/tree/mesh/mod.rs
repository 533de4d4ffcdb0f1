//! Gauss-Newton steps on a balanced meshed grid, with blocks of fixed size.
//!
//! The tree kernel folds the trees that hang on the meshed *core* into its buses. Each of those is then a cost on its
//! voltage, and a current that follows it give or take a covariance. With the currents eliminated through the
//! admittances `Y`, the optimality conditions are
//!
//! ```text
//! ⎡  −J     (A + Y)ᵀ ⎤ ⎡ u ⎤   ⎡ −h ⎤
//! ⎣ A + Y      P     ⎦ ⎣ λ ⎦ = ⎣ −b ⎦
//! ```
//!
//! which is symmetric, has the pattern of the core, and is factorised with pivoting inside each bus's block.

mod covariance;
mod pattern;

use num_complex::Complex64;

use self::pattern::Pattern;
use super::{
    block::{Matrix, Repeated, Vector},
    bus::{gather, ratio, scatter},
    kernel::Kernel,
    lanes::vectorised,
};
use crate::{
    grid::network::NONE,
    jacobian::{
        equations::PortCurrent,
        variables::{Layout, Variable},
        window::Observation,
    },
    solvers::{linear::largest, problem::Problem},
};

/// Admittances are formed, so no impedance may be smaller than this, in pu.
const LEAST_IMPEDANCE: f64 = 1e-7;
/// The weight that holds a root's angle during a step. It outweighs any reading that this solver takes.
const HELD_ANGLE: f64 = 1e16;

/// The solver for `N = 2·snapshots` and `M = 2·N`. A bus's unknowns are `u` and then `λ`.
#[derive(Debug, Default)]
pub(crate) struct Mesh<const N: usize, const M: usize> {
    kernel: Kernel<N, 2>,
    /// Those of the inputs' other readings that are in the core.
    others: Vec<(u32, Observation)>,
    /// A solver serves one grid, so this is made once.
    pattern: Option<Pattern>,
    admittance: Vec<Complex64>,
    diagonal: Vec<Matrix<M>>,
    /// The blocks below the diagonal, and after the factorisation those of the unit lower triangle.
    lower: Vec<Matrix<M>>,
    solution: Vec<Vector<M>>,
    scratch: Vec<Matrix<M>>,
    /// `u` and `λ` of every bus.
    changes: Vec<[Vector<N>; 2]>,
}

impl<const N: usize, const M: usize> Mesh<N, M> {
    /// See [`Tree::prepare`](super::Tree::prepare).
    pub fn prepare(&mut self, problem: &Problem, _: bool) -> bool {
        let (topology, impedance) =
            (&problem.network.topology, &problem.network.coefficients.impedance);
        if self.pattern.is_none()
            && topology.real_links().all(|link| impedance[link].l1_norm() > LEAST_IMPEDANCE)
        {
            self.pattern = Pattern::new(topology);
            self.admittance = impedance.iter().map(Complex64::inv).collect();
        }
        let inputs = &mut self.kernel.inputs;
        let Some(pattern) = self.pattern.as_ref().filter(|_| inputs.gather(problem, true)) else {
            return false;
        };
        for &bus in &pattern.buses {
            inputs.buses[bus].fold.is_core = true;
            if let Some(parent) = inputs.buses.get_mut(topology.near[bus] as usize) {
                parent.fold.idle_children += 1;
            }
        }
        let is_core = |index: u32| pattern.place.get(index as usize) != Some(&NONE);
        self.others.clear();
        self.others.extend(inputs.others.extract_if(.., |other| is_core(other.0)));
        true
    }

    /// See [`Tree::step`](super::Tree::step).
    pub fn take(&mut self, problem: &Problem, state: &mut [Complex64], longest: f64) -> f64 {
        let Some(pattern) = self.pattern.take() else { return f64::NAN };
        self.kernel.factorise(problem, state, false);
        self.assemble(problem, &pattern, state);
        self.factorise(&pattern);
        let mut solution = std::mem::take(&mut self.solution);
        self.solve(&pattern, &mut solution);
        self.solution = solution;
        self.follow_trees(problem, &pattern);
        let size = self.advance(problem, state, longest);
        self.pattern = Some(pattern);
        size
    }

    fn assemble(&mut self, problem: &Problem, pattern: &Pattern, state: &[Complex64]) {
        let (topology, figures) = (&problem.network.topology, &problem.network.coefficients);
        let layout = Layout::of(topology);
        self.diagonal.resize(pattern.buses.len(), Matrix::ZERO);
        self.solution.resize(pattern.buses.len(), Vector::ZERO);
        self.lower.clear();
        self.lower.resize(pattern.rows.len(), Matrix::ZERO);
        for (&bus, own) in pattern.buses.iter().rev().zip(&mut self.kernel.hubs) {
            let place = pattern.place[bus];
            if topology.is_root(bus) {
                let (islands, island) = (topology.islands.len(), topology.island_of(bus));
                for snapshot in (0..N / 2).filter(|t| {
                    self.kernel.inputs.synchronised.get(t * islands + island) != Some(&true)
                }) {
                    let mut turn = Vector::ZERO;
                    turn.add_complex(
                        snapshot,
                        Complex64::I * state[snapshot * layout.stride + bus],
                    );
                    own.information.add_outer(HELD_ANGLE, &turn, &turn);
                }
            }
            let (block, target) =
                (&mut self.diagonal[place as usize], &mut self.solution[place as usize]);
            for i in 0..N {
                (target.0[i], target.0[N + i]) = (-own.weighted.0[i], -own.offset.0[i]);
                for j in 0..N {
                    (block.0[i][j], block.0[N + i][N + j]) =
                        (-own.information.0[i][j], own.covariance.0[i][j]);
                    (block.0[N + i][j], block.0[j][N + i]) =
                        (own.admittance.0[i][j], own.admittance.0[i][j]);
                }
            }
        }

        // `λ` of one bus against `u` of another, and its mirror image.
        let couple = |block: &mut Matrix<M>, of_column: Complex64, of_row: Complex64| {
            for snapshot in 0..N / 2 {
                block.add_linear(N / 2 + snapshot, snapshot, of_column);
                block.add_linear(snapshot, N / 2 + snapshot, of_row.conj());
            }
        };
        for &link in &pattern.links {
            let [near, far] =
                [false, true].map(|far| pattern.place[topology.end(link, far)] as usize);
            let (ratio, admittance) = (figures.ratio[link], self.admittance[link]);
            let (own, near_by_far, far_by_near) =
                (admittance * ratio.norm_sqr(), -ratio.conj() * admittance, -admittance * ratio);
            couple(&mut self.diagonal[near], own, own);
            couple(&mut self.diagonal[far], admittance, admittance);
            let between = &mut self.lower[pattern.entry[link] as usize];
            if near > far {
                couple(between, near_by_far, far_by_near)
            } else {
                couple(between, far_by_near, near_by_far)
            }
            for snapshot in 0..N / 2 {
                let one = layout.view(state, snapshot);
                let current = admittance
                    * (ratio * one.voltage[topology.end(link, false)]
                        - one.voltage[topology.end(link, true)]);
                self.solution[near].add_complex(N / 2 + snapshot, -ratio.conj() * current);
                self.solution[far].add_complex(N / 2 + snapshot, current);
            }
        }
        self.add_other_readings(problem, pattern, state);
    }

    /// Adds the readings on links, and those at a bus that are not of its load or its voltage magnitude.
    fn add_other_readings(&mut self, problem: &Problem, pattern: &Pattern, state: &[Complex64]) {
        let (topology, figures) = (&problem.network.topology, &problem.network.coefficients);
        for (index, observation) in &self.others {
            let (link, snapshot, bus) =
                (*index as usize, observation.snapshot as usize, observation.meter.bus(topology));
            // By the voltage of its own bus, and by that at the link's other end.
            let (mut gradient, mut other) = ([Vector::<M>::ZERO; 2], None);
            let predicted = problem.window.equations(problem.network, state, snapshot).read(
                &observation.meter,
                &mut |variable, term| {
                    if let Variable::Current(_) = variable {
                        let is_far = topology.end(link, true) == bus;
                        other = Some(topology.end(link, !is_far));
                        gradient[usize::from(is_far)].add_complex(
                            snapshot,
                            (self.admittance[link] * figures.ratio[link]).conj() * term,
                        );
                        gradient[usize::from(!is_far)]
                            .add_complex(snapshot, -self.admittance[link].conj() * term);
                    } else {
                        gradient[0].add_complex(snapshot, term);
                    }
                },
            );
            let weight = -1.0 / (observation.sigma * observation.sigma);
            for (bus, gradient) in [Some(bus), other].into_iter().flatten().zip(&gradient) {
                self.diagonal[pattern.place[bus] as usize].add_outer(weight, gradient, gradient);
                self.solution[pattern.place[bus] as usize]
                    .add_scaled(weight * observation.residual(predicted), gradient);
            }
            if let Some(other) = other {
                let later = usize::from(pattern.place[other] > pattern.place[bus]);
                self.lower[pattern.entry[link] as usize].add_outer(
                    weight,
                    &gradient[later],
                    &gradient[1 - later],
                );
            }
        }
    }

    /// Factorises as `L·D·Lᵀ`, and leaves `D⁻¹` on the diagonal.
    fn factorise(&mut self, pattern: &Pattern) {
        vectorised(
            #[inline(always)]
            || {
                for place in 0..self.diagonal.len() {
                    let (first, rows) = (pattern.starts[place], pattern.column(place));
                    let inverse = self.diagonal[place].inverse();
                    self.diagonal[place] = inverse;
                    self.scratch.clear();
                    self.scratch
                        .extend(self.lower[first..first + rows.len()].iter().map(Matrix::t));
                    for (offset, &row) in rows.iter().enumerate() {
                        let factor = self.lower[first + offset] * inverse;
                        self.lower[first + offset] = factor;
                        self.diagonal[row as usize] =
                            self.diagonal[row as usize] - factor * self.scratch[offset];
                        for (&column, transposed) in rows[..offset].iter().zip(&self.scratch) {
                            let at = pattern.find(row, column);
                            self.lower[at] = self.lower[at] - factor * *transposed;
                        }
                    }
                }
            },
        );
    }

    /// Solves with the factors, in place.
    fn solve(&self, pattern: &Pattern, solution: &mut [Vector<M>]) {
        let later = |place| pattern.column(place).iter().zip(&self.lower[pattern.starts[place]..]);
        for (place, inverse) in self.diagonal.iter().enumerate() {
            let own = solution[place];
            solution[place] = *inverse * own;
            for (&row, factor) in later(place) {
                solution[row as usize] = solution[row as usize] - *factor * own;
            }
        }
        for place in (0..self.diagonal.len()).rev() {
            solution[place] = later(place).fold(solution[place], |rest, (&row, factor)| {
                rest - factor.t_times(&solution[row as usize])
            });
        }
    }

    /// Carries the core's solution out along the trees.
    fn follow_trees(&mut self, problem: &Problem, pattern: &Pattern) {
        let (network, mut records) = (problem.network, self.kernel.records.iter().rev());
        self.changes.clear();
        for (bus, &place) in pattern.place.iter().enumerate() {
            if let Some(own) = self.solution.get(place as usize) {
                self.changes
                    .push([0, N].map(|first| Vector(std::array::from_fn(|k| own.0[first + k]))));
            } else if let Some(record) = records.next() {
                let [above, mut force] = self.changes[network.topology.near[bus] as usize];
                let mut carried = above;
                if let Some(a) = ratio::<2, f64>(problem, bus) {
                    (carried, force) = (a * above, a * force);
                }
                let [current, multiplier] = record.at(above, force);
                let drop = Repeated::<2>::of(&network.coefficients.impedance, bus) * current;
                self.changes.push([carried - drop, multiplier]);
            }
        }
    }

    fn advance(&self, problem: &Problem, state: &mut [Complex64], longest: f64) -> f64 {
        let (topology, layout) = (&problem.network.topology, Layout::of(&problem.network.topology));
        let inputs = &self.kernel.inputs;
        let mut size = largest(self.changes.iter().flat_map(|own| own[0].0).map(f64::abs));
        let length = (longest / size).min(1.0);
        // A long step mostly turns the voltages, and along a straight line it would raise them too.
        let turns = longest.is_finite() && size > 0.1 * longest;
        for (bus, ([moved, multiplier], local)) in
            self.changes.iter().zip(&inputs.buses).enumerate()
        {
            let mut voltage = gather::<N, 2, _>(state, layout, bus);
            if problem.window.injecting[bus] != 0 {
                let mut weighted = Vector::ZERO;
                for snapshot in 0..N / 2 {
                    let by_power =
                        PortCurrent::new(Complex64::ZERO, voltage.complex(snapshot)).by_power;
                    weighted.add_complex(snapshot, by_power * multiplier.complex(snapshot).conj());
                }
                let mut power = gather::<N, 2, _>(state, layout, layout.first_power + bus);
                let change = inputs.covariance(local) * weighted + local.power - power;
                power.add_scaled(length, &change);
                scatter::<N, 2, _>(state, layout, layout.first_power + bus, &power);
                size = largest(change.0.into_iter().map(f64::abs).chain([size]));
            }
            for snapshot in 0..N / 2 {
                let (own, mut change) =
                    (voltage.complex(snapshot), moved.complex(snapshot) * length);
                if turns {
                    let relative = change / own;
                    change = own * Complex64::from_polar(1.0 + relative.re, relative.im) - own;
                }
                voltage.add_complex(snapshot, change);
            }
            scatter::<N, 2, _>(state, layout, bus, &voltage);
        }
        for one in state.chunks_exact_mut(layout.stride) {
            for link in topology.real_links() {
                let drop = problem.network.coefficients.ratio[link]
                    * one[topology.end(link, false)]
                    - one[topology.end(link, true)];
                one[layout.first_current + link] = self.admittance[link] * drop;
            }
        }
        size
    }
}
