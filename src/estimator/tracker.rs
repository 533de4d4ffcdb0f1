//! Estimation of a stream, one snapshot at a time.

use std::{ops::ControlFlow, sync::Arc};

use super::{
    CoupledEstimator, Estimate, Method, Progress, Status, engine::Follower, fit::Fit,
    memory::remember, series,
};
use crate::{
    error::{Error, Result},
    jacobian::{
        factors::Memory,
        window::{Window, interval},
    },
    metering::Snapshot,
};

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
    horizon: usize,
    last: Option<Belief>,
    /// The latest snapshots, for as long as there is no belief because some load is all but unknown.
    recent: Vec<Snapshot>,
    /// What tracks in its place, if the estimator has a learned model.
    follower: Option<Box<dyn Follower>>,
}

/// What the snapshots so far have shown.
#[derive(Debug, Clone)]
struct Belief {
    memory: Arc<Memory>,
    /// The time of the snapshot that it is of, and how many snapshots ago that was.
    time_s: Option<f64>,
    age: usize,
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
            horizon,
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
        let Some(belief) = &self.last else { return self.update_afresh(snapshot) };
        let snapshots = std::slice::from_ref(snapshot);
        let mut window = self.window(snapshots)?;
        if window.slow.iter().any(|load| load.drift_period_s.is_some()) {
            window.intervals = vec![interval(belief.time_s, snapshot.time_s, &snapshot.label)?];
        }
        for load in window.slow.iter_mut().filter(|load| load.drift_period_s.is_none()) {
            load.drift = load.drift.map(|drift| drift * (belief.age as f64).sqrt());
        }
        window.memory = Some(belief.memory.clone());
        let estimate = self.fit(snapshots, window)?;
        // A fit that failed must not poison the snapshots to come.
        self.last = Some(
            belief_after(&estimate, snapshot)
                .unwrap_or(Belief { age: belief.age + 1, ..belief.clone() }),
        );
        Ok(estimate)
    }

    /// Solves the recent snapshots with the new one, and starts the filter if they determine every load.
    fn update_afresh(&mut self, snapshot: &Snapshot) -> Result<Estimate> {
        let forgotten = (self.recent.len() + 1).saturating_sub(self.horizon.clamp(2, MOST_RECENT));
        let recent: Vec<Snapshot> =
            self.recent[forgotten..].iter().chain([snapshot]).cloned().collect();
        let mut estimate = self.fit(&recent, self.window(&recent)?)?;
        let loads = self.estimator.metering.slow_loads();
        if loads.is_empty() {
            return Ok(estimate);
        }
        let is_settled = estimate.solved().is_some_and(|solved| {
            loads.iter().all(|load| solved.posterior.is_settled(load.port as usize))
                && solved.alternatives().is_empty()
        });
        let belief = is_settled.then(|| belief_after(&estimate, snapshot)).flatten();
        if estimate.status() != Status::Converged && recent.len() > 1 {
            estimate = self.estimator.solve(std::slice::from_ref(snapshot))?;
        }
        self.recent = if belief.is_some() { Vec::new() } else { recent };
        self.last = belief;
        Ok(estimate)
    }

    /// The window of some snapshots, which get their share of the horizon's forecasts and power factors.
    fn window(&self, snapshots: &[Snapshot]) -> Result<Window> {
        let mut window = Window::new(&self.estimator.grid, &self.estimator.metering, snapshots)?;
        let widening = (self.horizon as f64 / snapshots.len() as f64).sqrt();
        for load in &mut window.slow {
            load.forecast
                .iter_mut()
                .chain([&mut load.ratio])
                .flatten()
                .for_each(|(_, sigma)| *sigma *= widening);
        }
        Ok(window)
    }

    /// Fits a window, and gives the estimate of its last snapshot. A false step is as rare in a horizon as in a window.
    fn fit(&self, snapshots: &[Snapshot], window: Window) -> Result<Estimate> {
        let CoupledEstimator { grid, settings, .. } = &self.estimator;
        self.estimator.with_solver(|solver| {
            let fit = Fit::new(grid, settings, snapshots, solver, window);
            let transitions =
                if fit.transitions > 0 { fit.transitions.max(self.horizon) } else { 0 };
            Fit { transitions, first: snapshots.len() - 1, ..fit }.run()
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
        series::run(snapshots.len(), 1, snapshots.iter().map(|one| self.update(one)), each)
    }

    /// Forgets all earlier snapshots, as after a long gap.
    pub fn reset(&mut self) {
        (self.last, self.recent) = (None, Vec::new());
        self.follower = self.estimator.follower();
    }
}

fn belief_after(estimate: &Estimate, snapshot: &Snapshot) -> Option<Belief> {
    let solved = estimate.solved().filter(|_| estimate.status() == Status::Converged)?;
    Some(Belief { memory: Arc::new(remember(&solved.posterior)), time_s: snapshot.time_s, age: 1 })
}
