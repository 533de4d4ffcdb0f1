//! Selected inversion on the tree: the pass back, for responses in place of changes.
//!
//! The inverse of the optimality conditions gives the response of each unknown to a force on another. For
//! voltages, currents and powers that is their covariance. The pass also carries the responses of `λ`.

use num_complex::Complex64;

use super::{
    block::{Matrix, Repeated},
    bus::{by_power, draws, gather, ratio},
    kernel::Kernel,
    lanes::vectorised,
};
use crate::{
    grid::network::NONE,
    jacobian::{equations::PortCurrent, variables::Layout},
    solvers::{
        local::{LocalCovariance, jittered},
        problem::Problem,
    },
};

/// A load's variance is found as its prior's less what the readings take off. Below this share of the prior's,
/// too few digits are left.
pub(super) const LEAST_SHARE: f64 = 1e-9;
/// The same at a single bus, where the rounding error grows with the square of the contrast.
const MOST_CONTRAST: f64 = 3e5;
/// From this contrast on, that error may still show in the variance of a well-known total of vague loads,
/// so the variances are found twice.
pub(super) const DOUBTFUL_CONTRAST: f64 = 3e3;

/// A flow is a product of a voltage and a current, each far less certain than a reading of it below this, in pu.
pub(super) const LEAST_SIGMA: f64 = 1e-5;

/// The covariances on a section: among its parent's voltage `u` and its current `i`, and of the powers `s` at its
/// last bus with themselves and with the voltage `v` there.
#[derive(Clone, Copy)]
pub(super) struct Joint<const N: usize> {
    pub uu: Matrix<N>,
    pub iu: Matrix<N>,
    pub ii: Matrix<N>,
    pub sv: Matrix<N>,
    pub ss: Matrix<N>,
}

/// For each section, from the roots to the leaves.
#[derive(Default)]
pub(super) struct Inverse<const N: usize> {
    pub joints: Vec<Joint<N>>,
    /// The responses among the `u` and the `λ` of its last bus.
    responses: Vec<[Matrix<N>; 3]>,
}

impl<const N: usize, const B: usize> Kernel<N, B> {
    /// See [`Tree::covariance`](super::Tree::covariance).
    pub(super) fn covariance(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
    ) -> Option<LocalCovariance> {
        let mut inverse = Inverse::default();
        let mut find = |state: &[Complex64]| {
            let contrast = self.factorise_closely(problem, state)?;
            self.invert(problem, state, &|_| None, &mut inverse)?;
            let mut table = LocalCovariance::new(&problem.network.topology, N / B);
            self.tabulate(problem, state, &inverse.joints, &mut table, 0)?;
            Some((table, contrast))
        };
        let (mut table, contrast) = find(state)?;
        if contrast > DOUBTFUL_CONTRAST {
            table.keep_what_agrees(find(&jittered(state))?.0);
        }
        Some(table)
    }

    /// Factorises, keeps the sections and returns the contrast, unless that leaves too few digits for a covariance.
    pub(super) fn factorise_closely(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
    ) -> Option<f64> {
        let is_sharp = self.inputs.others.iter().any(|other| other.1.sigma < LEAST_SIGMA);
        (!is_sharp)
            .then(|| self.factorise(problem, state, true))
            .filter(|most| *most <= MOST_CONTRAST)
    }

    /// The position of the section that ends at a section's parent, unless it is a root's or hangs on a core.
    #[inline(always)]
    pub(super) fn section_above(&self, problem: &Problem, top: u32) -> Option<usize> {
        let parent = problem.network.topology.near[top as usize];
        self.section_at
            .get(parent as usize)
            .filter(|&&index| index != NONE)
            .map(|&index| index as usize)
    }

    /// Gives the covariances on each section, from the roots to the leaves. `of_core` has the responses at the buses of
    /// a meshed core.
    pub(super) fn invert(
        &self,
        problem: &Problem,
        state: &[Complex64],
        of_core: &dyn Fn(usize) -> Option<[Matrix<N>; 3]>,
        inverse: &mut Inverse<N>,
    ) -> Option<()> {
        if const { N == 4 } {
            vectorised(
                #[inline(always)]
                || self.pass_back(problem, state, of_core, inverse),
            )
        } else {
            self.pass_back(problem, state, of_core, inverse)
        }
    }

    #[inline(always)]
    fn pass_back(
        &self,
        problem: &Problem,
        state: &[Complex64],
        of_core: &dyn Fn(usize) -> Option<[Matrix<N>; 3]>,
        Inverse { joints, responses }: &mut Inverse<N>,
    ) -> Option<()> {
        let (mut roots, count) = (self.roots.iter().rev(), self.sections.len());
        responses.clear();
        responses.reserve(count);
        joints.clear();
        joints.reserve(count);
        for (section, record) in self.sections.iter().zip(&self.records).rev() {
            let parent = problem.network.topology.near[section.top as usize];
            let [uu, mut ug, mut gg] = match self.section_above(problem, section.top) {
                Some(index) => responses[count - 1 - index],
                None if parent == NONE => [roots.next()?.0, Matrix::ZERO, Matrix::ZERO],
                None => of_core(parent as usize)?,
            };
            let (ratio, impedance) =
                (ratio::<B, f64>(problem, section.top as usize), section.impedance);
            if let Some(a) = ratio {
                (ug, gg) = (ug * a.t(), a * gg * a.t());
            }

            // Here `g` is the parent's multiplier.
            let (admittance, covariance) = (record.admittance, record.covariance);
            let (iu, ig) =
                (admittance * uu + covariance * ug.t(), admittance * ug + covariance * gg);
            let ii = iu * admittance.t() + ig * covariance + covariance;
            let (by_u, by_g) = (record.by_voltage, record.by_force);
            let (lu, lg) = (by_u * uu + by_g * ug.t(), by_u * ug + by_g * gg);
            let ll = lu * by_u.t() + lg * by_g.t() + section.own_response;
            let li = lu * admittance.t() + lg * covariance + by_g;
            let [_, _, vv] = beyond(ratio, impedance, [uu, iu, ii]);
            let vl = carried(ratio, lu.t()) - impedance * li.t();
            responses.push([vv, vl, ll]);

            let (mut sv, mut ss, bus) = (Matrix::ZERO, Matrix::ZERO, section.bottom as usize);
            if problem.window.injecting[bus] != 0 && parent != NONE {
                let prior = self.inputs.covariance(&self.inputs.buses[bus]);
                let gain = prior * by_power::<N, B>(problem, state, bus);
                (sv, ss) = (gain * vl.t(), prior + gain * ll * gain.t());
                if (0..N).any(|at| ss.0[at][at] < LEAST_SHARE * prior.0[at][at]) {
                    return None;
                }
            }
            joints.push(Joint { uu, iu, ii, sv, ss });
        }
        Some(())
    }

    /// Writes the covariances of every bus and link into the snapshots of a table from `first` on.
    pub(super) fn tabulate(
        &self,
        problem: &Problem,
        state: &[Complex64],
        joints: &[Joint<N>],
        table: &mut LocalCovariance,
        first: usize,
    ) -> Option<()> {
        let (topology, zero) = (&problem.network.topology, Matrix::<N>::ZERO);
        let (mut tops, mut total) = (joints.iter(), 0.0);
        // The buses whose children are yet to come, each with its `[vv, iv, ii]`.
        let mut parents = std::collections::VecDeque::<(u32, [Matrix<N>; 3])>::new();
        for (bus, local) in
            self.inputs.buses.iter().enumerate().filter(|(_, local)| !local.fold.is_core)
        {
            let [uu, iu, ii] = if local.fold.is_idle || local.fold.is_passed {
                while parents.front()?.0 != topology.near[bus] {
                    parents.pop_front();
                }
                let above = &parents.front()?.1;
                if local.fold.is_idle { [above[0], zero, zero] } else { *above }
            } else {
                tops.next().map(|joint| [joint.uu, joint.iu, joint.ii])?
            };
            let [vu, vi, vv] = if local.fold.is_idle {
                [uu, zero, uu]
            } else {
                let impedance = Repeated::<B>::of(&problem.network.coefficients.impedance, bus);
                beyond(ratio::<B, f64>(problem, bus), impedance, [uu, iu, ii])
            };
            if local.fold.passes || local.fold.idle_children > 0 {
                parents.push_back((bus as u32, [vv, vi.t(), ii]));
            }

            let [sv, ss] = if problem.window.injecting[bus] == 0 {
                [zero; 2]
            } else if topology.is_root(bus) {
                supply::<N, B>(problem, state, bus, [vv, vi, ii])
            } else {
                let joint = &joints[joints.len() - 1 - self.section_at[bus] as usize];
                [joint.sv, joint.ss]
            };
            total += vv.trace() + ii.trace() + ss.trace();
            for snapshot in 0..N / B {
                pack::<N, B>(
                    table.bus_mut(first + snapshot, bus),
                    snapshot,
                    &[&[&vv], &[&sv, &ss]],
                );
                pack::<N, B>(
                    table.link_mut(first + snapshot, bus),
                    snapshot,
                    &[&[&uu], &[&vu, &vv], &[&iu, &vi.t(), &ii]],
                );
            }
        }
        total.is_finite().then_some(())
    }
}

#[inline(always)]
fn carried<const N: usize, const B: usize>(
    ratio: Option<Repeated<B>>,
    matrix: Matrix<N>,
) -> Matrix<N> {
    match ratio {
        Some(a) => a * matrix,
        None => matrix,
    }
}

/// `[vu, vi, vv]` of the voltage `v = a·u − Z·i`.
#[inline(always)]
fn beyond<const N: usize, const B: usize>(
    ratio: Option<Repeated<B>>,
    impedance: Repeated<B>,
    [uu, iu, ii]: [Matrix<N>; 3],
) -> [Matrix<N>; 3] {
    let (vu, vi) = (carried(ratio, uu) - impedance * iu, carried(ratio, iu.t()) - impedance * ii);
    [vu, vi, carried(ratio, vu.t()) - impedance * vi.t()]
}

/// `[sv, ss]` of a root's power, which is `−V·conj(I)` of the current that feeds it.
#[inline(never)]
fn supply<const N: usize, const B: usize>(
    problem: &Problem,
    state: &[Complex64],
    bus: usize,
    [vv, vi, ii]: [Matrix<N>; 3],
) -> [Matrix<N>; 2] {
    let layout = Layout::of(&problem.network.topology);
    let [voltage, power] = [0, layout.first_power]
        .map(|first| gather::<N, B, _>(state, layout, first + bus * (B / 2)));
    let [mut by_voltage, mut by_current] = [Matrix::<N>::ZERO; 2];
    for pair in (0..N / 2).filter(|&pair| draws::<B>(problem.window.injecting[bus], pair)) {
        let drawn = PortCurrent::new(power.complex(pair), voltage.complex(pair));
        by_voltage.add_linear(pair, pair, drawn.current.conj());
        by_current.add_conjugating(pair, -voltage.complex(pair));
    }
    let sv = by_voltage * vv + by_current * vi.t();
    [sv, sv * by_voltage.t() + (by_voltage * vi + by_current * ii) * by_current.t()]
}

/// Writes one snapshot's part of a lower triangle of blocks, row by row.
#[inline(always)]
pub(super) fn pack<const N: usize, const B: usize>(
    packed: &mut [f64],
    snapshot: usize,
    blocks: &[&[&Matrix<N>]],
) {
    for (block_row, row_of_blocks) in blocks.iter().enumerate() {
        for row in 0..B {
            let line = block_row * B + row;
            for (block_column, block) in row_of_blocks.iter().enumerate() {
                let count = if block_column == block_row { row + 1 } else { B };
                let target = &mut packed[line * (line + 1) / 2 + block_column * B..];
                for column in (0..B).filter(|&column| column < count) {
                    target[column] = block.0[snapshot * B + row][snapshot * B + column];
                }
            }
        }
    }
}
