//! The pass from the leaves, and the pass back that takes the step.
//!
//! With `u` the change of a bus's voltage and `i` that of the current that feeds it, its subtree is
//!
//! ```text
//! cost = ½·uᵀ·J·u − h·u + ½·wᵀ·P⁻¹·w,      i = A·u + b + w,
//! ```
//!
//! where `w` is what the subtree's loads may add. `P` is never inverted, so loads may be exact, and neither
//! is the impedance `Z` in `u = a·u_parent − Z·i`, so it may be zero. The pass back carries `λ = P⁻¹·w`.

use std::collections::VecDeque;

use num_complex::Complex64;

use super::{
    block::{Matrix, Repeated, Vector},
    inputs::{Fold, Inputs},
};
use crate::{
    jacobian::{
        equations::PortCurrent,
        scalar::Scalar,
        variables::{Layout, Variable},
        window::Observation,
    },
    solvers::problem::Problem,
};

/// A subtree, as in the formula above.
#[derive(Debug, Clone, Copy)]
pub(super) struct Subtree<const N: usize> {
    /// `J`, the information matrix
    pub information: Matrix<N>,
    /// `h`, the information vector
    pub weighted: Vector<N>,
    /// `A`
    pub admittance: Matrix<N>,
    /// `b`
    pub offset: Vector<N>,
    /// `P`, a covariance
    pub covariance: Matrix<N>,
    /// Whether `J` or `h` is other than zero.
    is_informed: bool,
}

/// The cost of a subtree and of its feeding link's readings, in the parent's voltage `u` and the current `i`:
/// `½·uᵀ·uu·u + uᵀ·ui·i + ½·iᵀ·ii·i − u_weighted·u − i_weighted·i`.
struct Cost<const N: usize> {
    uu: Matrix<N>,
    ui: Matrix<N>,
    ii: Matrix<N>,
    u_weighted: Vector<N>,
    i_weighted: Vector<N>,
}

/// What the pass back needs of a bus. With `g = a·λ_parent`,
///
/// ```text
/// i = admittance·u_parent + offset + covariance·g
/// λ = by_voltage·u_parent + by_force·g + constant
/// ```
#[derive(Debug, Clone, Copy)]
pub(super) struct Record<const N: usize> {
    pub admittance: Matrix<N>,
    pub offset: Vector<N>,
    pub covariance: Matrix<N>,
    pub by_voltage: Matrix<N>,
    pub by_force: Matrix<N>,
    pub constant: Vector<N>,
}

/// The solver for `N = 2·phases·snapshots` and `B = 2·phases`.
#[derive(Debug, Default)]
pub(crate) struct Kernel<const N: usize, const B: usize> {
    pub(super) inputs: Inputs<N>,
    /// From the last bus to the first, without those that are folded away.
    pub(super) records: Vec<Record<N>>,
    /// For covariances only, and in the same order: how each bus's `λ` answers a current drawn at that bus.
    pub(super) own_responses: Vec<Matrix<N>>,
    /// From the last island to the first, the covariance and the change of its root's voltage.
    pub(super) roots: Vec<(Matrix<N>, Vector<N>)>,
    /// The subtrees whose parents are yet to come. Buses are in breadth-first order, so it is a queue.
    waiting: VecDeque<Subtree<N>>,
    /// The subtrees at the lower ends of folded chains, and a queue of those chains with their impedance so far.
    parked: Vec<Subtree<N>>,
    passing: VecDeque<(usize, Repeated<B>)>,
    /// `(u, λ)` of each bus.
    changes: Vec<(Vector<N>, Vector<N>)>,
}

/// One bus's part of a window's state, starting at `first` within each snapshot.
#[inline(always)]
pub(super) fn gather<const N: usize, const B: usize>(
    state: &[Complex64],
    layout: Layout,
    first: usize,
) -> Vector<N> {
    let mut out = Vector::ZERO;
    for pair in 0..N / 2 {
        let value = state[pair / (B / 2) * layout.stride + first + pair % (B / 2)];
        (out.0[2 * pair], out.0[2 * pair + 1]) = (value.re, value.im);
    }
    out
}

#[inline(always)]
pub(super) fn scatter<const N: usize, const B: usize>(
    state: &mut [Complex64],
    layout: Layout,
    first: usize,
    values: &Vector<N>,
) {
    (0..N / 2).for_each(|pair| {
        state[pair / (B / 2) * layout.stride + first + pair % (B / 2)] = values.complex(pair)
    });
}

/// A link's ratio, unless it is the identity, as on every line.
#[inline(always)]
pub(super) fn ratio<const B: usize>(problem: &Problem, link: usize) -> Option<Repeated<B>> {
    let (ratios, size) = (&problem.network.coefficients.ratio, B * B / 4);
    let is_plain = ratios[link * size..][..size] == crate::grid::matrix::IDENTITY[..size];
    (!is_plain).then(|| Repeated::of(ratios, link))
}

/// The bus alone: its shunts, its loads and its voltage readings. The offset is the whole current.
/// The power of a bus that `supplies` the others is no load, but follows from theirs.
#[inline(always)]
pub(super) fn own_part<const N: usize, const B: usize>(
    inputs: &Inputs<N>,
    problem: &Problem,
    state: &[Complex64],
    bus: usize,
    supplies: bool,
) -> Subtree<N> {
    let (topology, width) = (&problem.network.topology, B / 2);
    let (layout, local) = (Layout::of(topology), &inputs.buses[bus]);
    let voltage = gather::<N, B>(state, layout, bus * width);
    let shunt = Repeated::<B>::of(&problem.network.coefficients.total_shunt, bus);
    let mut own = Subtree {
        information: Matrix::ZERO,
        weighted: Vector::ZERO,
        admittance: Matrix::ZERO,
        offset: shunt * voltage,
        covariance: Matrix::ZERO,
        is_informed: local.has_voltage,
    };
    (0..N).for_each(|row| {
        own.admittance.0[row][row / B * B..][..B].copy_from_slice(&shunt.0.0[row % B])
    });

    let injecting = problem.window.injecting[bus];
    if injecting != 0 {
        let power = gather::<N, B>(state, layout, layout.first_power + bus * width);
        let mut by_power = Matrix::ZERO;
        for pair in (0..N / 2).filter(|pair| width == 1 || injecting >> (pair % width) & 1 == 1) {
            let drawn = PortCurrent::new(power.complex(pair), voltage.complex(pair));
            if supplies {
                own.offset.add_complex(pair, drawn.current);
                continue;
            }
            own.offset.add_complex(pair, drawn.by_power * local.power.complex(pair).conj());
            own.admittance.add_conjugating(pair, drawn.by_voltage);
            by_power.add_conjugating(pair, drawn.by_power);
            let (Complex64 { re: x, im: y }, Complex64 { re: p, im: q }) =
                (drawn.by_power, local.variance.complex(pair));
            own.covariance.add_block(
                pair,
                pair,
                [
                    [p * x * x + q * y * y, (p - q) * x * y],
                    [(p - q) * x * y, p * y * y + q * x * x],
                ],
            );
        }
        if let Some(covariance) = inputs.covariances.get(local.coupled as usize) {
            own.covariance = by_power * *covariance * by_power;
        }
    }
    if local.has_voltage {
        for pair in 0..N / 2 {
            let Complex64 { re: weight, im: mean } = local.voltage.complex(pair);
            let (magnitude, direction) = f64::polar(voltage.complex(pair), Complex64::ONE);
            let (x, y) = (direction.re, direction.im);
            own.information.add_block(
                pair,
                pair,
                [[weight * x * x, weight * x * y], [weight * x * y, weight * y * y]],
            );
            own.weighted.add_complex(pair, direction * (weight * (mean - magnitude)));
        }
    }
    own
}

impl<const N: usize, const B: usize> Kernel<N, B> {
    /// See [`Tree::prepare`](super::Tree::prepare).
    pub(super) fn prepare(&mut self, problem: &Problem) -> bool {
        self.inputs.gather(problem, false) && {
            self.inputs.fold(problem);
            true
        }
    }

    /// A bus's `λ` in the last step.
    pub(super) fn multiplier(&self, bus: usize) -> Vector<N> {
        self.changes[bus].1
    }

    /// The pass from the leaves. Returns the most that the readings at one bus have narrowed a variance.
    pub(super) fn eliminate(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
        for_covariance: bool,
    ) -> f64 {
        let (topology, figures) = (&problem.network.topology, &problem.network.coefficients);
        let layout = Layout::of(topology);
        self.records.clear();
        self.records.reserve(topology.buses());
        self.roots.clear();
        self.own_responses.clear();
        self.waiting.clear();
        self.parked.clear();
        let (mut others, mut contrast) = (&self.inputs.others[..], 0.0);
        for bus in (0..topology.buses()).rev() {
            let fold = if for_covariance { Fold::default() } else { self.inputs.buses[bus].fold };
            if fold.is_idle {
                continue;
            }
            let mut impedance = Repeated::<B>::of(&figures.impedance, bus);
            let (mut below, mut children) =
                match fold.passes.then(|| self.passing.pop_front()).flatten() {
                    Some((slot, beyond)) => {
                        impedance.0 += beyond.0;
                        if fold.is_passed {
                            self.passing.push_back((slot, impedance));
                            continue;
                        }
                        (self.parked[slot], 0)
                    }
                    None => (
                        own_part::<N, B>(&self.inputs, problem, state, bus, topology.is_root(bus)),
                        topology.children_of(bus).len(),
                    ),
                };
            if children > 0 && !for_covariance {
                children -= self.inputs.buses[topology.children_of(bus)]
                    .iter()
                    .filter(|child| child.fold.is_idle)
                    .count();
            }
            for _ in 0..children {
                if let Some(child) = self.waiting.pop_front() {
                    below.information += child.information;
                    below.weighted += child.weighted;
                    below.admittance += child.admittance;
                    below.offset += child.offset;
                    below.covariance += child.covariance;
                    below.is_informed |= child.is_informed;
                }
            }
            if fold.is_passed {
                self.passing.push_back((self.parked.len(), impedance));
                self.parked.push(below);
                continue;
            }
            let current = gather::<N, B>(state, layout, layout.first_current + bus * (B / 2));
            below.offset = below.offset - current;

            // Through the impedance. A root has a link without one, whose current is its source's.
            let ratio = ratio::<B>(problem, bus);
            let through = (below.admittance * impedance).plus_identity().inverse();
            let (mut admittance, mut offset) = (through * below.admittance, through * below.offset);
            let mut covariance = through * below.covariance * through.t();
            let mut cost = Cost {
                uu: below.information,
                ui: Matrix::ZERO,
                ii: Matrix::ZERO,
                u_weighted: below.weighted,
                i_weighted: Vector::ZERO,
            };
            if below.is_informed {
                let stiff = below.information * impedance;
                (cost.ui, cost.ii, cost.i_weighted) =
                    (-stiff, impedance.t() * stiff, -(impedance.t() * below.weighted));
            }
            if let Some(a) = ratio {
                admittance = admittance * a;
                (cost.uu, cost.ui, cost.u_weighted) =
                    (a.t() * cost.uu * a, a.t() * cost.ui, a.t() * cost.u_weighted);
            }
            while let [rest @ .., (owner, observation)] = others
                && *owner as usize == bus
            {
                Self::add_reading(problem, state, bus, observation, &mut cost);
                (others, below.is_informed) = (rest, true);
            }

            // The readings below narrow what the loads may add, and what is left is a cost on the parent's voltage.
            let (mut information, mut weighted) = (cost.uu, cost.u_weighted);
            let (mut by_voltage, mut by_force, mut constant) =
                (Matrix::ZERO, through.t(), Vector::ZERO);
            if below.is_informed {
                let narrowing = (covariance * cost.ii).plus_identity();
                let trace: f64 = (0..N).map(|at| narrowing.0[at][at]).sum();
                contrast = if trace > contrast { trace } else { contrast };
                // The forces are damped by the gain, and not found as differences, which would cost their digits.
                let (gain, before) = (narrowing.inverse(), admittance.t());
                let per_voltage = gain.t() * (cost.ui.t() + cost.ii * admittance);
                let at_rest = gain.t_times(&(cost.i_weighted - cost.ii * offset));
                admittance = admittance - covariance * per_voltage;
                offset += covariance * at_rest;
                covariance = gain * covariance;
                information += cost.ui * admittance + before * per_voltage;
                weighted += before * at_rest - cost.ui * offset;
                (by_voltage, constant, by_force) =
                    (-(by_force * per_voltage), by_force * at_rest, by_force * gain.t());
            }
            self.records.push(Record {
                admittance,
                offset,
                covariance,
                by_voltage,
                by_force,
                constant,
            });
            if for_covariance {
                self.own_responses.push(-(by_force * cost.ii * through));
            }

            if topology.is_root(bus) {
                let covariance = self.root_covariance(problem, state, bus, information);
                self.roots.push((covariance, covariance * weighted));
                continue;
            }
            offset += current;
            if let Some(a) = ratio {
                (admittance, offset, covariance) =
                    (a.t() * admittance, a.t() * offset, a.t() * covariance * a);
            }
            self.waiting.push_back(Subtree {
                information,
                weighted,
                admittance,
                offset,
                covariance,
                is_informed: below.is_informed,
            });
        }
        contrast
    }

    /// Adds a reading at a bus, or on the link that feeds it.
    #[inline(never)]
    fn add_reading(
        problem: &Problem,
        state: &[Complex64],
        bus: usize,
        observation: &Observation,
        cost: &mut Cost<N>,
    ) {
        let (width, snapshot) = (B / 2, observation.snapshot as usize);
        let equations = problem.window.equations(problem.network, state, snapshot);
        let (mut by_parent, mut by_own, mut by_current) =
            (Vector::<N>::ZERO, Vector::<N>::ZERO, Vector::<N>::ZERO);
        let predicted =
            equations.read(&observation.meter, &mut |variable, gradient| match variable {
                Variable::Voltage(node) if node / width == bus => {
                    by_own.add_complex(snapshot * width + node % width, gradient)
                }
                Variable::Voltage(node) => {
                    by_parent.add_complex(snapshot * width + node % width, gradient)
                }
                Variable::Current(conductor) => {
                    by_current.add_complex(snapshot * width + conductor % width, gradient)
                }
                // Only a root's power comes here, and it is −V·conj(I) of the current that feeds the root.
                Variable::Power(port) => {
                    let (voltage, pair) =
                        (equations.state.voltage[port], snapshot * width + port % width);
                    by_own.add_complex(
                        pair,
                        gradient * PortCurrent::new(equations.state.power[port], voltage).current,
                    );
                    by_current.add_complex(pair, -gradient.conj() * voltage);
                }
            });
        by_parent += ratio::<B>(problem, bus).map_or(by_own, |a| a.t() * by_own);
        by_current = by_current
            - Repeated::<B>::of(&problem.network.coefficients.impedance, bus).t() * by_own;
        let weight = 1.0 / (observation.sigma * observation.sigma);
        let weighted = weight * observation.residual(predicted);
        cost.uu.add_outer(weight, &by_parent, &by_parent);
        cost.ui.add_outer(weight, &by_parent, &by_current);
        cost.ii.add_outer(weight, &by_current, &by_current);
        cost.u_weighted.add_scaled(weighted, &by_parent);
        cost.i_weighted.add_scaled(weighted, &by_current);
    }

    /// The inverse of a root's information within the directions in which its voltage may move.
    #[inline(never)]
    fn root_covariance(
        &self,
        problem: &Problem,
        state: &[Complex64],
        bus: usize,
        information: Matrix<N>,
    ) -> Matrix<N> {
        let (topology, width) = (&problem.network.topology, B / 2);
        let voltage = gather::<N, B>(state, Layout::of(topology), bus * width);
        let is_free = topology.source_at(bus) == Some(true);
        // Row `2k` of `basis` scales a voltage and row `2k + 1` turns it; a balanced source does so for all phases.
        let mut basis = Matrix::<N>::ZERO;
        for pair in 0..N / 2 {
            let (snapshot, value) = (pair / width, voltage.complex(pair));
            let leader = if is_free { pair } else { snapshot * width };
            let turns = self
                .inputs
                .synchronised
                .get(snapshot * topology.islands.len() + topology.island_of(bus))
                == Some(&true)
                || leader % width != 0;
            let turn = if turns { [-value.im, value.re] } else { [0.0; 2] };
            basis.add_block(leader, pair, [[value.re, value.im], turn]);
        }
        let mut reduced = basis * information * basis.t();
        (0..N).filter(|&row| basis.0[row] == [0.0; N]).for_each(|row| reduced.0[row][row] = 1.0);
        basis.t() * reduced.inverse() * basis
    }

    /// See [`Tree::step`](super::Tree::step).
    pub(super) fn take(&mut self, problem: &Problem, state: &mut [Complex64], _: f64) -> f64 {
        self.step(problem, state)
    }

    pub(super) fn step(&mut self, problem: &Problem, state: &mut [Complex64]) -> f64 {
        self.eliminate(problem, state, false);
        let (topology, width) = (&problem.network.topology, B / 2);
        let layout = Layout::of(topology);
        self.changes.clear();
        self.changes.reserve(topology.buses());
        let mut roots = self.roots.iter().rev();
        let (mut most, mut total) = (Vector::<N>::ZERO, Vector::<N>::ZERO);
        let mut records = self.records.iter().rev();
        for (bus, local) in self.inputs.buses.iter().enumerate() {
            let (first, injecting) = (bus * width, problem.window.injecting[bus]);
            let parent = self.changes.get(topology.near[bus] as usize).copied();
            let (above, mut force) = parent.unwrap_or_else(|| {
                (roots.next().map_or(Vector::ZERO, |root| root.1), Vector::ZERO)
            });
            let mut carried = above;
            if let Some(a) = ratio::<B>(problem, bus) {
                (carried, force) = (a * above, a * force);
            }
            let flowing =
                |bus: usize| gather::<N, B>(state, layout, layout.first_current + bus * width);
            let (current, multiplier) = if local.fold.is_idle {
                (-flowing(bus), force)
            } else if local.fold.is_passed {
                (flowing(topology.near[bus] as usize) - flowing(bus), force)
            } else if let Some(record) = records.next() {
                (
                    record.admittance * above + record.offset + record.covariance * force,
                    record.by_voltage * above + record.by_force * force + record.constant,
                )
            } else {
                return f64::NAN;
            };
            let change =
                carried - Repeated::<B>::of(&problem.network.coefficients.impedance, bus) * current;
            self.changes.push((change, multiplier));

            let voltage = gather::<N, B>(state, layout, first);
            scatter::<N, B>(state, layout, first, &(voltage + change));
            if parent.is_some() {
                let flowing = gather::<N, B>(state, layout, layout.first_current + first) + current;
                scatter::<N, B>(state, layout, layout.first_current + first, &flowing);
            }
            let mut moved = Vector::ZERO;
            if injecting != 0 {
                let power = gather::<N, B>(state, layout, layout.first_power + first);
                let mut new = Vector::ZERO;
                for pair in
                    (0..N / 2).filter(|pair| width == 1 || injecting >> (pair % width) & 1 == 1)
                {
                    let drawn = PortCurrent::new(power.complex(pair), voltage.complex(pair));
                    let supplied = || {
                        (voltage + change).complex(pair)
                            * (drawn.current - current.complex(pair)).conj()
                    };
                    new.add_complex(
                        pair,
                        if parent.is_some() {
                            drawn.by_power * multiplier.complex(pair).conj()
                        } else {
                            supplied()
                        },
                    );
                }
                if parent.is_some() {
                    new = match self.inputs.covariances.get(local.coupled as usize) {
                        Some(covariance) => *covariance * new,
                        None => Vector(std::array::from_fn(|at| local.variance.0[at] * new.0[at])),
                    } + local.power;
                }
                scatter::<N, B>(state, layout, layout.first_power + first, &new);
                moved = new - power;
            }
            for at in 0..N {
                let size = change.0[at].abs() + moved.0[at].abs();
                most.0[at] = if size > most.0[at] { size } else { most.0[at] };
                total.0[at] += size;
            }
        }
        if total.0.iter().all(|sum| sum.is_finite()) {
            most.0.into_iter().fold(0.0, f64::max)
        } else {
            f64::NAN
        }
    }
}
