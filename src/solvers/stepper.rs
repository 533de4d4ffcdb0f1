//! The Gauss-Newton step, and the one place that picks the linear solver for it.

use num_complex::Complex64;

use super::{
    linear::{Linear, advance, largest},
    problem::Problem,
    summary::LinearSolver,
    tree::Tree,
};
use crate::jacobian::variables::Layout;

/// The most that a step which nothing checks may move a voltage on a meshed grid, in pu.
pub(super) const LONGEST_STEP: f64 = 0.4;

/// How much a caller asks of the steps. Each level leaves fewer solvers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Demand {
    /// They need only shrink.
    Fast,
    /// Each must be the Gauss-Newton step from the state that is given.
    Exact,
    /// They must keep their digits whatever the weights.
    Stable,
}

/// The linear solvers, with the memory that they keep from one window to the next.
#[derive(Debug, Default)]
pub(super) struct Stepper {
    tree: Tree,
    is_on_tree: bool,
    linear: Linear,
    step: Vec<Complex64>,
}

/// The largest change that a step makes to a voltage, and to a voltage or a power.
fn size_of(problem: &Problem, step: &[Complex64]) -> (f64, f64) {
    let layout = Layout::of(&problem.network.topology);
    let most = |changes: &[Complex64]| {
        largest(changes.iter().flat_map(|change| [change.re.abs(), change.im.abs()]))
    };
    let views = || (0..problem.window.snapshots).map(|snapshot| layout.view(step, snapshot));
    let voltage = largest(views().map(|view| most(view.voltage)));
    (voltage, largest(views().map(|view| most(view.power)).chain([voltage])))
}

impl Stepper {
    /// Takes in a problem, with the fastest solver that covers its factors and meets the demand.
    pub fn prepare(&mut self, problem: &Problem, demand: Demand) {
        self.is_on_tree =
            demand < Demand::Stable && self.tree.prepare(problem, demand == Demand::Exact);
    }

    pub fn kind(&self) -> LinearSolver {
        if self.is_on_tree { self.tree.kind() } else { LinearSolver::Sparse }
    }

    /// Whether its steps only approximate Newton's, so that they shrink by a steady factor at best.
    pub fn is_approximate(&self) -> bool {
        self.is_on_tree && self.tree.is_approximate()
    }

    /// Takes a step from a state that obeys Ohm's law. Returns the largest change of a voltage or a power
    /// that the whole step would make, or NaN.
    pub fn take(&mut self, problem: &Problem, state: &mut [Complex64]) -> f64 {
        if self.is_on_tree {
            return self.tree.step(problem, state, LONGEST_STEP);
        }
        let mut step = std::mem::take(&mut self.step);
        let size = self.find(problem, state, &mut step);
        advance(state, &step, (LONGEST_STEP / size_of(problem, &step).0).min(1.0));
        self.step = step;
        size
    }

    /// Finds that step without taking it.
    pub fn find(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
        step: &mut Vec<Complex64>,
    ) -> f64 {
        if self.is_on_tree {
            state.clone_into(step);
            let size = self.tree.step(problem, step, f64::INFINITY);
            advance(step, state, -1.0);
            return size;
        }
        problem.linearise(state, &mut self.linear);
        self.linear.factorise(problem.unknowns());
        self.linear.solve(step);
        size_of(problem, step).1
    }
}
