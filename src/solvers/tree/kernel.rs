//! The pass from the leaves, and the pass back that takes the step.
//!
//! The first builds each [`Subtree`]. `P` is never inverted, so loads may be exact, and neither is the impedance
//! `Z` in `u = a·u_parent − Z·i`, so it may be zero. The pass back carries `λ = P⁻¹·w`.

use std::collections::VecDeque;

use num_complex::{Complex, Complex64};

use super::{
    block::{Matrix, Repeated, Vector},
    bus::{Subtree, draws, gather, own_part, ratio, scatter},
    inputs::Inputs,
    lanes::{Lanes, vectorised},
    row::Row,
};
use crate::{
    grid::network::NONE,
    jacobian::{
        equations::{PortCurrent, times_conjugate},
        variables::Layout,
    },
    solvers::problem::Problem,
};

/// The cost of a subtree and of its feeding link's readings, in the parent's voltage `u` and the current `i`:
/// `½·uᵀ·uu·u + uᵀ·ui·i + ½·iᵀ·ii·i − u_weighted·u − i_weighted·i`.
struct Cost<const N: usize, T> {
    uu: Matrix<N, T>,
    ui: Matrix<N, T>,
    ii: Matrix<N, T>,
    u_weighted: Vector<N, T>,
    i_weighted: Vector<N, T>,
}

/// What the pass back needs of a *section*: a link, or a folded chain of them. With `g = a·λ_parent`,
///
/// ```text
/// i = admittance·u_parent + offset + covariance·g
/// λ = by_voltage·u_parent + by_force·g + constant
/// ```
#[derive(Debug, Clone, Copy)]
pub(super) struct Record<const N: usize, T = f64> {
    pub admittance: Matrix<N, T>,
    pub offset: Vector<N, T>,
    pub covariance: Matrix<N, T>,
    pub by_voltage: Matrix<N, T>,
    pub by_force: Matrix<N, T>,
    pub constant: Vector<N, T>,
}

impl<const N: usize, T: Lanes> Record<N, T> {
    /// `i` and `λ`.
    #[inline(always)]
    pub fn at(&self, above: Vector<N, T>, force: Vector<N, T>) -> [Vector<N, T>; 2] {
        [
            self.admittance * above + self.offset + self.covariance * force,
            self.by_voltage * above + self.by_force * force + self.constant,
        ]
    }
}

/// What else is needed of a section for responses and covariances.
#[derive(Debug, Clone, Copy)]
pub(super) struct Section<const N: usize, const B: usize, T = f64> {
    /// The first bus that it feeds, and the last.
    pub top: u32,
    pub bottom: u32,
    pub impedance: Repeated<B, T>,
    /// How `λ` answers a current that is drawn at its last bus.
    pub own_response: Matrix<N, T>,
}

/// The solver for `N = 2·phases·snapshots` and `B = 2·phases`, with a problem in each lane of `T`.
#[derive(Debug, Default)]
pub(crate) struct Kernel<const N: usize, const B: usize, T = f64> {
    pub(super) inputs: Inputs<N, T>,
    /// The inputs' other readings.
    pub(super) rows: Vec<Row<N, T>>,
    /// From the leaves to the roots.
    pub(super) records: Vec<Record<N, T>>,
    /// In the same order, if they were asked for, and for each last bus of one its position.
    pub(super) sections: Vec<Section<N, B, T>>,
    pub(super) section_at: Vec<u32>,
    /// From the last island to the first, the covariance and the change of its root's voltage.
    pub(super) roots: Vec<(Matrix<N, T>, Vector<N, T>)>,
    /// From the last bus of a meshed grid's core to the first, each with the trees that hang on it.
    pub(super) hubs: Vec<Subtree<N, T>>,
    /// The subtrees whose parents are yet to come. Buses are in breadth-first order, so it is a queue.
    waiting: VecDeque<Subtree<N, T>>,
    /// The last buses of folded chains with their subtrees, and a queue of those chains with their impedance so far.
    parked: Vec<(usize, Subtree<N, T>)>,
    passing: VecDeque<(usize, Repeated<B, T>)>,
    /// `(u, λ)` of each bus.
    changes: Vec<(Vector<N, T>, Vector<N, T>)>,
}

impl<const N: usize, const B: usize> Kernel<N, B> {
    /// See [`Tree::prepare`](super::Tree::prepare).
    pub(super) fn prepare(&mut self, problem: &Problem, _: bool) -> bool {
        self.inputs.gather(problem, false) && {
            self.inputs.fold(problem);
            true
        }
    }

    /// A bus's `λ` in the last step.
    pub(super) fn multiplier(&self, bus: usize) -> Vector<N> {
        self.changes[bus].1
    }

    /// Linearises at a state, and makes the pass from the leaves.
    pub(super) fn factorise(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
        keeps_sections: bool,
    ) -> f64 {
        self.rows.clear();
        self.rows.extend(self.inputs.others.iter().map(|one| Row::new::<B>(problem, state, one)));
        self.eliminate(problem, state, keeps_sections)
    }

    /// See [`Tree::step`](super::Tree::step).
    pub(super) fn take(&mut self, problem: &Problem, state: &mut [Complex64], _: f64) -> f64 {
        self.factorise(problem, state, false);
        self.substitute(problem, state)
    }
}

impl<const N: usize, const B: usize, T: Lanes> Kernel<N, B, T> {
    /// Whether its passes are worth compiling twice. Smaller blocks do not fill a wide register, and larger ones
    /// are not inlined.
    const IS_VECTORISED: bool = N == 4 || T::COUNT > 1;

    /// The pass from the leaves. Returns the most that the readings at one bus have narrowed a variance.
    #[inline(never)]
    pub(super) fn eliminate(
        &mut self,
        problem: &Problem,
        state: &[Complex<T>],
        keeps_sections: bool,
    ) -> T {
        if const { Self::IS_VECTORISED } {
            vectorised(
                #[inline(always)]
                || self.pass_up(problem, state, keeps_sections),
            )
        } else {
            self.pass_up(problem, state, keeps_sections)
        }
    }

    /// The pass back, which takes the step. Returns the largest change of a voltage or a power, or NaN.
    #[inline(never)]
    pub(super) fn substitute(&mut self, problem: &Problem, state: &mut [Complex<T>]) -> T {
        if const { Self::IS_VECTORISED } {
            vectorised(
                #[inline(always)]
                || self.pass_down(problem, state),
            )
        } else {
            self.pass_down(problem, state)
        }
    }

    #[inline(always)]
    fn pass_up(&mut self, problem: &Problem, state: &[Complex<T>], keeps_sections: bool) -> T {
        let (topology, figures) = (&problem.network.topology, &problem.network.coefficients);
        let layout = Layout::of(topology);
        self.records.clear();
        self.records.reserve(topology.buses());
        self.roots.clear();
        self.hubs.clear();
        self.sections.clear();
        self.section_at.resize(if keeps_sections { topology.buses() } else { 0 }, NONE);
        self.waiting.clear();
        self.parked.clear();
        let (mut rows, mut contrast) = (&self.rows[..], T::ZERO);
        for bus in (0..topology.buses()).rev() {
            let fold = self.inputs.buses[bus].fold;
            if fold.is_idle {
                continue;
            }
            let mut impedance = Repeated::<B, T>::of(&figures.impedance, bus);
            let (mut bottom, mut below) = (bus, None);
            if fold.passes
                && let Some((slot, beyond)) = self.passing.pop_front()
            {
                impedance.0 += beyond.0;
                if fold.is_passed {
                    self.passing.push_back((slot, impedance));
                    continue;
                }
                (bottom, below) = (self.parked[slot].0, Some(&self.parked[slot].1));
            }
            let mut below = match below {
                Some(below) => *below,
                None => own_part::<N, B, T>(
                    &self.inputs,
                    problem,
                    state,
                    bus,
                    topology.is_root(bus) && !fold.is_core,
                ),
            };
            if !fold.passes {
                for _ in fold.idle_children as usize..topology.children_of(bus).len() {
                    if let Some(child) = self.waiting.front() {
                        below.information += child.information;
                        below.weighted += child.weighted;
                        below.admittance += child.admittance;
                        below.offset += child.offset;
                        below.covariance += child.covariance;
                        below.is_informed |= child.is_informed;
                    }
                    self.waiting.pop_front();
                }
            }
            if const { T::COUNT == 1 && B == 2 && N <= 4 } && fold.is_core {
                self.hubs.push(below);
                continue;
            }
            if fold.is_passed {
                self.passing.push_back((self.parked.len(), impedance));
                self.parked.push((bus, below));
                continue;
            }
            let current = gather::<N, B, T>(state, layout, layout.first_current + bus * (B / 2));
            below.offset = below.offset - current;

            // Through the impedance. A root has a link without one, whose current is its source's.
            let ratio = ratio::<B, T>(problem, bus);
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
                let dropped = below.information * impedance;
                (cost.ui, cost.ii, cost.i_weighted) =
                    (-dropped, impedance.t() * dropped, -(impedance.t() * below.weighted));
            }
            if let Some(a) = ratio {
                admittance = admittance * a;
                (cost.uu, cost.ui, cost.u_weighted) =
                    (a.t() * cost.uu * a, a.t() * cost.ui, a.t() * cost.u_weighted);
            }
            while let [rest @ .., row] = rows
                && row.bus as usize == bus
            {
                cost.uu.add_outer(row.weight, &row.by_parent, &row.by_parent);
                cost.ui.add_outer(row.weight, &row.by_parent, &row.by_current);
                cost.ii.add_outer(row.weight, &row.by_current, &row.by_current);
                cost.u_weighted.add_scaled(row.weight * row.residual, &row.by_parent);
                cost.i_weighted.add_scaled(row.weight * row.residual, &row.by_current);
                (rows, below.is_informed) = (rest, true);
            }

            // The readings below narrow what the loads may add, and what is left is a cost on the parent's voltage.
            let (mut information, mut weighted) = (cost.uu, cost.u_weighted);
            let (mut by_voltage, mut by_force, mut constant) =
                (Matrix::ZERO, through.t(), Vector::ZERO);
            if below.is_informed {
                let narrowing = (covariance * cost.ii).plus_identity();
                contrast = contrast.at_least(narrowing.trace());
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
            if T::COUNT == 1 && keeps_sections {
                let own_response = -(by_force * cost.ii * through);
                self.section_at[bottom] = self.sections.len() as u32;
                let (top, bottom) = (bus as u32, bottom as u32);
                self.sections.push(Section { top, bottom, impedance, own_response });
            }

            if topology.is_root(bus) {
                let root = self.solve_root(problem, state, bus, information, weighted);
                self.roots.push(root);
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

    /// The covariance and the change of a root's voltage, within the directions in which that may move.
    #[inline(never)]
    fn solve_root(
        &self,
        problem: &Problem,
        state: &[Complex<T>],
        bus: usize,
        information: Matrix<N, T>,
        weighted: Vector<N, T>,
    ) -> (Matrix<N, T>, Vector<N, T>) {
        let (topology, width) = (&problem.network.topology, B / 2);
        let voltage = gather::<N, B, T>(state, Layout::of(topology), bus * width);
        let is_free = topology.source_at(bus) == Some(true);
        // Row `2k` of `basis` scales a voltage and row `2k + 1` turns it; a balanced source does so for all phases.
        let mut basis = Matrix::<N, T>::ZERO;
        for pair in 0..N / 2 {
            let (snapshot, value) = (pair / width, voltage.complex(pair));
            let leader = if is_free { pair } else { snapshot * width };
            let island = snapshot * topology.islands.len() + topology.island_of(bus);
            let turns = self.inputs.synchronised.get(island) == Some(&true) || leader % width != 0;
            let turn = if turns { [-value.im, value.re] } else { [T::ZERO; 2] };
            basis.add_block(leader, pair, [[value.re, value.im], turn]);
        }
        let mut reduced = basis * information * basis.t();
        for row in 0..N {
            let is_unused = |lane| basis.0[row].iter().all(|entry| entry.lane(lane) == 0.0);
            reduced.0[row][row] += T::each(|lane| f64::from(u8::from(is_unused(lane))));
        }
        // An angle is one of these directions, so here its weight may be as large as it likes.
        let mut weighted = basis * weighted;
        for angle in
            self.inputs.root_angles.iter().filter(|angle| angle.meter.index as usize == bus)
        {
            let pair =
                angle.snapshot as usize * width + angle.meter.phase.map_or(0, |phase| phase.slot());
            let (turn, value) =
                (2 * if is_free { pair } else { pair - pair % width } + 1, voltage.complex(pair));
            let residual =
                T::each(|lane| angle.residual(value.im.lane(lane).atan2(value.re.lane(lane))));
            let weight = T::splat(angle.sigma.powi(-2));
            reduced.0[turn][turn] += weight;
            weighted.0[turn] += weight * residual;
        }
        let spread = basis.t() * reduced.inverse();
        (spread * basis, spread * weighted)
    }

    #[inline(always)]
    fn pass_down(&mut self, problem: &Problem, state: &mut [Complex<T>]) -> T {
        let (topology, width) = (&problem.network.topology, B / 2);
        let layout = Layout::of(topology);
        self.changes.resize(topology.buses(), (Vector::ZERO, Vector::ZERO));
        let mut roots = self.roots.iter().rev();
        let (mut most, mut total) = (Vector::<N, T>::ZERO, Vector::<N, T>::ZERO);
        let mut records = self.records.iter().rev();
        for (bus, local) in self.inputs.buses.iter().enumerate() {
            let (first, injecting) = (bus * width, problem.window.injecting[bus]);
            let (parent, is_root) = (topology.near[bus] as usize, topology.is_root(bus));
            let (above, mut force) = match self.changes.get(parent) {
                Some(changes) => *changes,
                None => (roots.next().map_or(Vector::ZERO, |root| root.1), Vector::ZERO),
            };
            let mut carried = above;
            if !(local.fold.is_idle || local.fold.is_passed)
                && let Some(a) = ratio::<B, T>(problem, bus)
            {
                (carried, force) = (a * above, a * force);
            }
            let flowing = gather::<N, B, T>(state, layout, layout.first_current + first);
            let [current, multiplier] = if local.fold.is_idle {
                [-flowing, force]
            } else if local.fold.is_passed {
                let passed =
                    gather::<N, B, T>(state, layout, layout.first_current + parent * width);
                [passed - flowing, force]
            } else if let Some(record) = records.next() {
                record.at(above, force)
            } else {
                return T::splat(f64::NAN);
            };
            let change = carried
                - Repeated::<B, T>::of(&problem.network.coefficients.impedance, bus) * current;
            self.changes[bus] = (change, multiplier);

            let voltage = gather::<N, B, T>(state, layout, first);
            scatter::<N, B, T>(state, layout, first, &(voltage + change));
            if !is_root {
                scatter::<N, B, T>(
                    state,
                    layout,
                    layout.first_current + first,
                    &(flowing + current),
                );
            }
            let mut moved = Vector::ZERO;
            if injecting != 0 {
                let power = gather::<N, B, T>(state, layout, layout.first_power + first);
                let mut new = Vector::ZERO;
                for pair in 0..N / 2 {
                    if !draws::<B>(injecting, pair) {
                        continue;
                    }
                    let drawn = PortCurrent::new(power.complex(pair), voltage.complex(pair));
                    let part = if is_root {
                        let (own, fed) = (drawn.current, current.complex(pair));
                        let left = Complex::new(own.re - fed.re, own.im - fed.im);
                        times_conjugate((voltage + change).complex(pair), left)
                    } else {
                        times_conjugate(drawn.by_power, multiplier.complex(pair))
                    };
                    new.add_complex(pair, part);
                }
                if !is_root {
                    if let Some(covariance) = self.inputs.covariances.get(local.coupled as usize) {
                        new = *covariance * new;
                    } else {
                        for at in 0..N {
                            new.0[at] = local.variance.0[at] * new.0[at];
                        }
                    }
                    new += local.power;
                }
                scatter::<N, B, T>(state, layout, layout.first_power + first, &new);
                moved = new - power;
            }
            for at in 0..N {
                let size = change.0[at].abs() + moved.0[at].abs();
                most.0[at] = most.0[at].at_least(size);
                total.0[at] += size;
            }
        }
        let (mut largest, mut sum) = (T::ZERO, T::ZERO);
        for at in 0..N {
            (largest, sum) = (largest.at_least(most.0[at]), sum + total.0[at]);
        }
        // This makes it NaN where the sum is not finite.
        largest + sum * T::ZERO
    }
}
