//! The full steps of several snapshots at once, for as long as each goes the usual way.

use num_complex::Complex64;

use super::{Descent, Minimiser, Run, Verdict, tolerance};
use crate::{
    jacobian::variables::Layout,
    solvers::{
        LANES,
        problem::Problem,
        summary::{LinearSolver, SolverStop, SolverSummary},
        sweep::sweep,
    },
};

impl Minimiser {
    /// Does what [`descend`](Self::descend) does from cold states, for single snapshots of a balanced feeder
    /// without priors. It gives up a problem whose steps do not shrink fast, and leaves its state spoiled.
    pub fn descend_together(
        &mut self,
        problems: &[Problem; LANES],
        most_iterations: usize,
        states: &mut [Vec<Complex64>; LANES],
    ) -> [Option<SolverSummary>; LANES] {
        let (network, mut summaries) = (problems[0].network, [None; LANES]);
        if !self.together.prepare(problems) {
            return summaries;
        }
        for (state, problem) in states.iter_mut().zip(problems) {
            sweep(
                network,
                &problem.window.injecting,
                &mut Layout::of(&network.topology).view_mut(state, 0),
            );
        }
        self.together.start_from(states);
        let mut lanes = [(); LANES].map(|()| Some((Descent::new(), Run::default())));
        for _ in 0..most_iterations {
            for (lane, size) in self.together.step(problems).into_iter().enumerate() {
                let Some((mut descent, mut run)) = lanes[lane].take() else { continue };
                descent.count_step(&mut run);
                match descent.judge(
                    &mut run,
                    size,
                    descent.error_after(size),
                    tolerance(problems[lane].priors),
                ) {
                    Verdict::Arrived { .. } => {
                        self.together.read(lane, &mut states[lane]);
                        let (stop, linear_solver) = (SolverStop::Tolerance, LinearSolver::Tree);
                        summaries[lane] =
                            Some(SolverSummary { stop, linear_solver, ..descent.summary });
                    }
                    Verdict::Taken { size, is_whole } => {
                        descent.note(&mut run, size, is_whole);
                        lanes[lane] = (!descent.is_slow).then_some((descent, run));
                    }
                    Verdict::Failed => {}
                }
            }
            if lanes.iter().all(Option::is_none) {
                break;
            }
        }
        summaries
    }
}
