//! Solves the relaxation with Clarabel.

mod interior;
mod standard;

use num_complex::Complex64;

use super::summary::{LinearSolver, SolverStart, SolverSummary};
use crate::{
    error::Result,
    grid::Grid,
    jacobian::window::Window,
    sdp::{Relaxation, RelaxationOptions, Solution},
};

/// The optimum of a window's relaxation; see [`Solution`].
#[derive(Debug, Clone)]
pub(crate) struct Relaxed {
    /// A window's state, with each root at its reference angle.
    pub state: Vec<Complex64>,
    pub rank_one_gap: f64,
    pub summary: SolverSummary,
}

/// Formulates and solves the relaxation of a window.
pub(crate) fn relax(grid: &Grid, window: &Window, options: &RelaxationOptions) -> Result<Relaxed> {
    let relaxation = Relaxation::of_window(grid, window, options)?;
    let interior::Optimum { values, iterations, stop, .. } = interior::solve(&relaxation)?;
    let (state, rank_one_gap) = relaxation.recover(&values);
    let (linear_solver, start) = (LinearSolver::Conic, SolverStart::Relaxation);
    Ok(Relaxed {
        state,
        rank_one_gap,
        summary: SolverSummary { linear_solver, start, stop, sigmas_left: None, iterations },
    })
}

impl Relaxation {
    /// Solves it, and recovers the states whether or not the optimum has rank one.
    ///
    /// # Errors
    /// [`Error::ContradictoryReadings`](crate::Error::ContradictoryReadings) names exact readings that not even
    /// the relaxation can meet. [`Error::NoSolution`](crate::Error::NoSolution) says that the cost has no
    /// lower bound, or that the solver broke down.
    pub fn solve(&self) -> Result<Solution> {
        let interior::Optimum { values, objective, iterations, stop } = interior::solve(self)?;
        let (state, rank_one_gap) = self.recover(&values);
        let states = self.states(state);
        Ok(Solution {
            states,
            rank_one_gap,
            objective,
            values,
            iterations,
            converged: stop.has_converged(),
        })
    }
}
