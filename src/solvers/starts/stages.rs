//! The states that the starts set out from. Some are the minima of easier problems.

use num_complex::Complex64;
use rand::RngExt;

use super::{FIRST_ROUND, Minimum, Search, ammeters};
use crate::{
    grid::network::Network,
    jacobian::{
        factors::Origin,
        variables::{Layout, Variable},
        window::Window,
    },
    metering::Quantity,
    sdp::RelaxationOptions,
    solvers::{
        PowerFlow, cones,
        guess::guess,
        linear::{Linear, advance},
        minimiser::Task,
        priors::{Priors, read_port},
        summary::{SolverStart, SolverStop},
    },
};

/// Readings of the grid that are sharper than this, in pu, make the valley of states that fit too narrow to follow.
pub(super) const LOOSE_SIGMA: f64 = 1e-4;
/// The share of their widths from which the priors are widened by stages.
const NARROWEST: f64 = 1.0 / 64.0;
/// The largest error, in sigmas, with which the neighbourhood of a minimum is searched.
const LARGE_ERROR: f64 = 100.0;

/// Whether some reading, other than of a load or of a source's voltage, is sharp.
pub(super) fn has_sharp_readings(network: &Network, window: &Window) -> bool {
    window.observations.iter().filter(|one| one.sigma < LOOSE_SIGMA).any(|one| {
        let is_root = network.topology.is_root(one.meter.bus(&network.topology));
        !is_root && one.meter.quantity.is_voltage()
            || one.sigma < LOOSE_SIGMA * one.value.abs()
                && read_port(network, window, &one.meter).is_none()
                && !one.meter.quantity.is_voltage()
    })
}

impl Search<'_> {
    /// Minimises an easier problem, with priors that stay put. Returns whether it left a state to go on from.
    pub(super) fn stage(&mut self, task: Task, priors: Priors, state: &mut [Complex64]) -> bool {
        // Sharp readings are to be met closely before they are made sharper still.
        let is_rough =
            task.floor == self.task.floor && !has_sharp_readings(task.network, task.window);
        let task =
            Task { most_iterations: task.most_iterations.min(FIRST_ROUND / 2), is_rough, ..task };
        let summary = self.minimiser.descend(task, &mut priors.fixed(), state);
        self.iterations += summary.iterations;
        summary.stop != SolverStop::Diverged
    }

    /// The first start. A current magnitude has no sign, so the other readings choose the directions first.
    pub(super) fn start_from_readings(
        &mut self,
        mut state: Vec<Complex64>,
        may_search: bool,
        has_ammeters: bool,
    ) -> Minimum {
        let mut task = Task { is_cold: true, may_search, ..self.task };
        if has_ammeters {
            let (window, mut blind) = (ammeters::without(task.window, &self.priors), state.clone());
            if self.stage(Task { window: &window, ..task }, self.priors.clone(), &mut blind) {
                (state, task.is_cold) = (blind, false);
            }
        }
        self.descend(task, state, SolverStart::Readings)
    }

    /// With its unknown loads at zero, a transmission grid may be nowhere near a power flow. Its own loads give
    /// one, and as a start they only choose among the minima.
    pub(super) fn filed_loads(&self) -> Option<Vec<Complex64>> {
        let window = self.task.window;
        let mut state = PowerFlow::new(self.grid).solve().ok()?.unknowns().repeat(window.snapshots);
        state.extend(window.memory.iter().flat_map(|memory| &memory.mean));
        Some(state)
    }

    /// Given all their powers, buses that hold their voltage may lie on either side of the nose of their curves.
    /// Given their voltages they do not, so this trusts those, and the reactive powers hardly at all.
    pub(super) fn read_voltages(&mut self) -> Option<Vec<Complex64>> {
        let (mut window, size) = (self.task.window.clone(), self.priors.feeder_size);
        for observation in &mut window.observations {
            observation.sigma = match observation.meter.quantity {
                Quantity::VoltagePu => LOOSE_SIGMA,
                Quantity::ActivePowerKw => observation.sigma.max(10.0 * LOOSE_SIGMA * size),
                Quantity::VoltageAngleDeg => observation.sigma.max(LOOSE_SIGMA),
                _ => observation.sigma.max(size),
            };
        }
        let (task, mut state) = (
            Task { window: &window, may_search: false, ..self.task },
            guess(self.task.network, &window),
        );
        // Linearised where nothing flows, the first step is that of a DC power flow.
        let layout = Layout::of(&task.network.topology);
        (0..window.snapshots)
            .for_each(|snapshot| layout.view_mut(&mut state, snapshot).power.fill(Complex64::ZERO));
        self.stage(task, self.priors.clone(), &mut state).then_some(state)
    }

    /// Continuation on the variances. Sharp readings make the valley too narrow to follow, and broad priors let
    /// the steps run far, so it begins with the former blunt and the latter narrow.
    pub(super) fn continuation(&mut self) -> Option<Vec<Complex64>> {
        let Task { network, window, floor, .. } = self.task;
        let mut state = guess(network, window);
        let is_sharp = has_sharp_readings(network, window);
        let mut task = Task {
            floor: if is_sharp { LOOSE_SIGMA } else { floor },
            narrowing: NARROWEST,
            is_cold: true,
            ..self.task
        };
        while task.floor > floor || task.narrowing < 1.0 {
            self.stage(task, self.priors.clone(), &mut state).then_some(())?;
            task = Task {
                floor: (task.floor / 100.0).max(floor),
                narrowing: (task.narrowing * 4.0).min(1.0),
                is_cold: false,
                ..task
            };
        }
        Some(state)
    }

    pub(super) fn relaxed(&mut self, options: &RelaxationOptions) -> Option<Vec<Complex64>> {
        let mut state = cones::relax(self.grid, self.task.window, options).ok()?.state;
        self.minimiser
            .restorer
            .restore(self.task.network, self.task.window, &mut state)
            .then_some(state)
    }

    /// Two states on opposite sides of a minimum, where a draw of very large errors in the readings would put it.
    /// Near a fold the second solution is close, and Newton's method finds it from beyond the fold.
    pub(super) fn on_both_sides(&mut self, from: &[Complex64]) -> [Option<Vec<Complex64>>; 2] {
        let (problem, mut linear, mut step) =
            (self.task.problem(&self.priors), Linear::default(), Vec::new());
        problem.linearise(from, &mut linear);
        for (target, origin) in linear.targets.iter_mut().zip(&linear.system.origins) {
            let sigma = if *origin == Origin::Prior { 0.0 } else { target.sigma };
            target.residual = sigma * self.random.random_range(-1.0..1.0);
        }
        linear.factorise(problem.unknowns());
        linear.solve(&mut step);
        [LARGE_ERROR, -LARGE_ERROR].map(|length| {
            let mut state = from.to_vec();
            advance(&mut state, &step, length);
            self.minimiser
                .restorer
                .restore(problem.network, problem.window, &mut state)
                .then_some(state)
        })
    }

    /// Moves each slow load by a random amount of the size of its share of the feeder, the same in each snapshot.
    pub(super) fn scattered(&mut self, from: &[Complex64]) -> Option<Vec<Complex64>> {
        let (Task { network, window, .. }, random, mut state) =
            (self.task, &mut self.random, from.to_vec());
        let reach = self.priors.feeder_size / (window.slow.len() as f64).sqrt()
            * random.random_range(0.1..1.2);
        for load in &window.slow {
            let shift =
                Complex64::new(random.random_range(-1.0..1.0), random.random_range(-1.0..1.0));
            for snapshot in 0..window.snapshots {
                let index = Layout::of(&network.topology)
                    .index(snapshot, Variable::Power(load.port as usize));
                state[index] += shift * load.rating.unwrap_or(reach);
            }
        }
        self.minimiser.restorer.restore(network, window, &mut state).then_some(state)
    }
}
