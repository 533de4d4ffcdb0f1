//! Estimation of a stream, one snapshot at a time.

use std::ops::ControlFlow;

use super::{
    CoupledEstimator, Estimate, LoadStep, Method, Progress, Status,
    engine::Follower,
    fit::Fit,
    memory::Belief,
    screening::step_threshold,
    series,
    suspects::{LEAST_REDUNDANCY, RIVALRY},
};
use crate::{
    error::{Error, Result},
    jacobian::{
        variables::{Layout, Variable},
        window::{Window, interval},
    },
    metering::Snapshot,
};

/// The most steps that are looked for between two snapshots.
const MOST_STEPS: usize = 20;
/// The most snapshots that are solved afresh.
const MOST_RECENT: usize = 30;

/// Estimates each snapshot as it arrives, carrying forward what the earlier ones showed of the unmetered loads.
///
/// It is an iterated Kalman filter on those loads, so its memory and its time per snapshot do not grow.
/// A filter cannot take back a linearisation around a wrong load. So for as long as some load rests on its broad
/// prior, it solves the last `horizon` snapshots (2 to 30) afresh as one window.
///
/// ```
/// # use feederscope::{Accuracy, CoupledEstimator, Metering, Sensor, Site, UnmeteredLoad, feeders, simulate::Simulation};
/// # let grid = feeders::ieee34();
/// # let metering = Metering::builder(&grid).metered([888]).sensors(Sensor::power(Site::flow(800, 802)))
/// #     .load(UnmeteredLoad::at(890).drift(2.0, 1.0)).build()?;
/// # let meters = Accuracy::exact().voltage_percent(0.2).power_percent(1.0);
/// # let stream = Simulation::new(&metering).snapshots(10).accuracy(meters).run()?.snapshots;
/// let mut tracker = CoupledEstimator::new(&grid, &metering)?.tracker(15)?;
/// let mut sigmas = Vec::new();
/// for snapshot in &stream {
///     sigmas.push(tracker.update(snapshot)?.load(890)?.p_kw.sigma);
/// }
/// assert!(sigmas[9] < 0.6 * sigmas[0]);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Tracker {
    estimator: CoupledEstimator,
    horizon: f64,
    /// The belief after the last snapshot, and that snapshot's time.
    last: Option<(Belief, Option<f64>)>,
    /// The latest snapshots, for as long as there is no belief because some load is all but unknown.
    recent: Vec<Snapshot>,
    /// What tracks in its place, if the estimator has a learned model.
    follower: Option<Box<dyn Follower>>,
}

impl CoupledEstimator {
    /// A tracker with this estimator's settings.
    ///
    /// Forecasts and power factors are facts about a mean over `horizon` snapshots, so each snapshot gets
    /// them with their sigma times `√horizon`.
    ///
    /// # Errors
    /// If the horizon is 0, or the method is the relaxation.
    pub fn tracker(&self, horizon: usize) -> Result<Tracker> {
        self.check_settings()?;
        if horizon == 0 {
            return Err(Error::option("horizon", "it is 0, and must be at least 1"));
        }
        if self.settings.method == Method::Relaxation {
            return Err(Error::unsupported(
                "tracking by the relaxation",
                "it has no covariance to carry forward; use another method",
            ));
        }
        Ok(Tracker {
            estimator: self.clone(),
            horizon: horizon as f64,
            last: None,
            recent: Vec::new(),
            follower: self.follower(),
        })
    }

    fn follower(&self) -> Option<Box<dyn Follower>> {
        Some(self.engine.as_ref()?.follow(self.settings.reject_above()))
    }
}

impl Tracker {
    /// Takes in the next snapshot, and returns its estimate.
    ///
    /// # Errors
    /// As for [`CoupledEstimator::solve`]. The tracker is then as it was before the call.
    pub fn update(&mut self, snapshot: &Snapshot) -> Result<Estimate> {
        if let Some(follower) = &mut self.follower {
            return follower.update(snapshot);
        }
        let Some((earlier, time_s)) = &self.last else { return self.update_afresh(snapshot) };
        let mut window = self.window(std::slice::from_ref(snapshot))?;
        if window.slow.iter().any(|load| load.drift_period_s.is_some()) {
            window.intervals.push(interval(*time_s, snapshot.time_s, &snapshot.label)?);
        }
        let mut belief = earlier.clone();
        (0..earlier.mean.len()).for_each(|position| {
            belief.blur(position, window.drift(position / 2, 1, position % 2))
        });
        let estimate = self.fit(snapshot, window, &mut belief, None)?;
        // A fit that failed must not poison the snapshots to come.
        if estimate.status() == Status::Converged {
            belief = Belief::of(&estimate.solved().expect("own").posterior);
        }
        self.last = Some((belief, snapshot.time_s));
        Ok(estimate)
    }

    /// Solves the recent snapshots with the new one, and starts the filter if they determine every load.
    fn update_afresh(&mut self, snapshot: &Snapshot) -> Result<Estimate> {
        let CoupledEstimator { grid, metering, settings, .. } = &self.estimator;
        let forgotten =
            (self.recent.len() + 1).saturating_sub((self.horizon as usize).clamp(2, MOST_RECENT));
        let recent: Vec<Snapshot> =
            self.recent[forgotten..].iter().chain([snapshot]).cloned().collect();
        let window = self.window(&recent)?;
        let joint = self
            .estimator
            .with_solver(|solver| Fit::new(grid, settings, &recent, solver, window).run())?;
        if metering.slow_loads().is_empty() {
            return Ok(joint);
        }
        let (posterior, has_converged) =
            (&joint.solved().expect("own").posterior, joint.status() == Status::Converged);
        let belief = Belief::of(posterior);
        let is_settled = has_converged
            && metering.slow_loads().iter().all(|load| posterior.is_settled(load.port as usize));
        let estimate = match recent.len() {
            1 => joint,
            _ if !has_converged => self.estimator.solve(std::slice::from_ref(snapshot))?,
            _ => {
                // The new snapshot is in that belief already. At half its weight it hardly moves it further.
                let mut window = self.window(std::slice::from_ref(snapshot))?;
                window
                    .slow
                    .iter_mut()
                    .for_each(|load| (load.forecast, load.ratio) = ([None; 2], None));
                self.fit(snapshot, window, &mut belief.clone().halved(), Some(joint))?
            }
        };
        (self.last, self.recent) =
            if is_settled { (Some((belief, snapshot.time_s)), Vec::new()) } else { (None, recent) };
        Ok(estimate)
    }

    /// The window of some snapshots, which get their share of the horizon's forecasts and power factors.
    fn window(&self, snapshots: &[Snapshot]) -> Result<Window> {
        let mut window = Window::new(&self.estimator.grid, &self.estimator.metering, snapshots)?;
        for load in &mut window.slow {
            let facts = load.forecast.iter_mut().chain([&mut load.ratio]).flatten();
            facts.for_each(|(_, sigma)| *sigma *= (self.horizon / snapshots.len() as f64).sqrt());
        }
        Ok(window)
    }

    /// Fits one snapshot to a belief. It looks for steps, unless the `joint` window that it ends has done so.
    fn fit(
        &self,
        snapshot: &Snapshot,
        window: Window,
        belief: &mut Belief,
        joint: Option<Estimate>,
    ) -> Result<Estimate> {
        let CoupledEstimator { grid, settings, .. } = &self.estimator;
        self.estimator.with_solver(|solver| {
            solver.priors.memory = Some(belief.to_memory());
            let mut fit = Fit::new(grid, settings, std::slice::from_ref(snapshot), solver, window);
            let steps = match &joint {
                Some(joint) => {
                    let newest = joint
                        .load_steps()
                        .iter()
                        .filter(|step| step.snapshot + 1 == joint.states().len());
                    newest.map(|step| LoadStep { snapshot: 0, ..step.clone() }).collect()
                }
                None if settings.follow_steps => follow_steps(&mut fit, belief)?,
                None => Vec::new(),
            };
            fit.screen()?;
            (fit.findings.steps, fit.joint) = (steps, joint);
            fit.finish()
        })
    }

    /// Takes in a series, and hands each result to `each` as [`CoupledEstimator::solve_series`] does.
    ///
    /// # Errors
    /// [`Error::Cancelled`] if `each` breaks.
    pub fn run(
        &mut self,
        snapshots: &[Snapshot],
        each: impl FnMut(Progress, Result<Estimate>) -> ControlFlow<()>,
    ) -> Result<()> {
        series::run(snapshots, 1, |one| self.update(&one[0]), each)
    }

    /// Forgets all earlier snapshots, as after a long gap.
    pub fn reset(&mut self) {
        (self.last, self.recent) = (None, Vec::new());
        self.follower = self.estimator.follower();
    }
}

/// The slow loads' powers at the fit's state, in the order of a belief.
fn fitted(fit: &Fit) -> Vec<f64> {
    let layout = Layout::of(&fit.grid.network().topology);
    let powers = fit
        .window
        .slow
        .iter()
        .map(|load| fit.state[layout.index(0, Variable::Power(load.port as usize))]);
    powers.flat_map(|power| [power.re, power.im]).collect()
}

/// Widens the belief where the snapshot contradicts it, and fits again.
fn follow_steps(fit: &mut Fit, belief: &mut Belief) -> Result<Vec<LoadStep>> {
    let (network, mut groups) = (fit.grid.network(), Vec::new());
    fit.optimise()?;
    while groups.len() < MOST_STEPS {
        let (linear, in_sigmas) = fit.residuals_in_sigmas(&fit.state, false);
        let ports = fit.window.slow.iter().map(|load| load.port);
        let mut surprises =
            belief.surprises(Layout::of(&network.topology), ports, &linear, &fitted(fit));
        surprises.sort_by(|a, b| b.chi_square.total_cmp(&a.chi_square));
        let Some(worst) = surprises
            .first()
            .filter(|worst| worst.chi_square > step_threshold(15 * belief.mean.len() / 2))
        else {
            break;
        };
        // One bad reading may be the better explanation.
        let of_readings =
            linear.system.origins.iter().zip(&in_sigmas).filter(|(origin, (_, variance))| {
                matches!(origin, crate::jacobian::system::Origin::Reading(_))
                    && *variance > LEAST_REDUNDANCY
            });
        if fit.settings.reject_bad_data
            && of_readings.into_iter().any(|(_, (residual, variance))| {
                residual * residual / variance > worst.chi_square + RIVALRY
            })
        {
            break;
        }
        let mut loads = Vec::new();
        for rival in
            surprises.iter().take_while(|rival| rival.chi_square > worst.chi_square - RIVALRY)
        {
            if !loads.contains(&(rival.position / 2)) {
                loads.push(rival.position / 2);
            }
        }
        let sigma = worst.size * if loads.len() == 1 { 5.0 } else { 1.5 };
        loads.iter().for_each(|load| (0..2).for_each(|part| belief.blur(2 * load + part, sigma)));
        groups.push(loads);
        fit.solver.priors.memory = Some(belief.to_memory());
        fit.optimise()?;
    }
    let now = fitted(fit);
    let step = |loads: Vec<usize>| {
        let change = |part| {
            loads
                .iter()
                .map(|load| now[2 * load + part] - belief.mean[2 * load + part])
                .sum::<f64>()
                * network.base_kva
        };
        let places = loads
            .iter()
            .filter_map(|&load| fit.grid.port_place(fit.window.slow[load].port as usize))
            .collect();
        LoadStep { snapshot: 0, places, p_kw: change(0), q_kvar: change(1) }
    };
    Ok(groups.into_iter().map(step).collect())
}
