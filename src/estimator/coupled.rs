//! The estimator's entry point.

use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError},
};

use super::{
    engine::Engine,
    estimate::Estimate,
    fit::Fit,
    options::{Loss, Method, Settings},
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    jacobian::window::Window,
    metering::{Metering, Snapshot},
    sdp::RelaxationOptions,
    solvers::{cones, minimiser::Minimiser},
};

/// Estimates a grid's state over a window of snapshots, coupled by the slowness of the unmetered loads.
///
/// Create it once and solve many windows: it keeps its prepared structure and memory between them, and may be
/// shared among threads. It takes the readings as they come, so they may differ from snapshot to snapshot and
/// from the metering's sensors. From the metering it takes which loads are slow.
///
/// ```
/// use feederscope::{Accuracy, CoupledEstimator, feeders::{self, Scenario}, simulate::Simulation};
///
/// let grid = feeders::ieee34();
/// let metering = Scenario::C.metering(&grid)?;
/// let run = Simulation::new(&metering).solar(822, 270.0).accuracy(Accuracy::exact()).run()?;
///
/// let estimate = CoupledEstimator::new(&grid, &metering)?.solve(&run.snapshots)?;
/// assert!((estimate.load(890)?.p_kw.value - 450.0).abs() < 0.01);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Clone)]
pub struct CoupledEstimator {
    pub(crate) grid: Grid,
    pub(crate) metering: Metering,
    pub(super) settings: Settings,
    /// What solves in its place, if it has a learned model.
    pub(super) engine: Option<Arc<dyn Engine>>,
    /// One solver for each thread that has been at work at one time.
    idle: Arc<Mutex<Vec<Minimiser>>>,
}

impl CoupledEstimator {
    /// An estimator with the defaults: the least-squares optimum, with every reading believed.
    ///
    /// # Errors
    /// If the metering was built for another grid.
    pub fn new(grid: &Grid, metering: &Metering) -> Result<Self> {
        metering.require_grid(grid)?;
        Ok(Self {
            grid: grid.clone(),
            metering: metering.clone(),
            settings: Settings::default(),
            engine: None,
            idle: Arc::default(),
        })
    }

    /// Leaves all solving and tracking to an engine.
    #[allow(dead_code)]
    pub(crate) fn with_engine(mut self, engine: Arc<dyn Engine>) -> Self {
        self.engine = Some(engine);
        self
    }

    /// Sets the method.
    #[must_use]
    pub fn method(mut self, method: Method) -> Self {
        self.settings.method = method;
        self
    }

    /// Sets the loss on the readings.
    #[must_use]
    pub fn loss(mut self, loss: Loss) -> Self {
        self.settings.loss = loss;
        self
    }

    /// Sets the options of the relaxation, as a method or as a start. Its loss follows [`loss`](Self::loss).
    #[must_use]
    pub fn relaxation(mut self, options: RelaxationOptions) -> Self {
        self.settings.relaxation = options;
        self
    }

    /// Sets the most Gauss-Newton steps of one minimisation. The default is 200; most take 3 to 6.
    #[must_use]
    pub fn max_iterations(mut self, iterations: usize) -> Self {
        self.settings.most_iterations = iterations;
        self
    }

    /// Whether to leave out the readings that the others contradict, and the meters that are wrong throughout.
    /// [`Estimate::rejected`] and [`Estimate::meter_faults`] list them. Where a jump of an unmetered load is the
    /// better explanation, it follows that and keeps the readings.
    #[must_use]
    pub fn reject_bad_data(mut self, reject: bool) -> Self {
        self.settings.reject_bad_data = reject;
        self
    }

    /// Sets the normalised residual from which a reading is rejected. The default is 4.
    #[must_use]
    pub fn rejection_threshold(mut self, sigmas: f64) -> Self {
        self.settings.rejection_threshold = sigmas;
        self
    }

    /// Whether to look for unmetered loads that jump, and follow them. [`Estimate::load_steps`] lists them.
    #[must_use]
    pub fn follow_steps(mut self, follow: bool) -> Self {
        self.settings.follow_steps = follow;
        self
    }

    /// Estimates the state at each of one or more snapshots, which are in order of time.
    ///
    /// Too few readings are no error: what they leave open is marked undetermined, and the rest is answered.
    ///
    /// # Errors
    /// Names a reading with an unknown site, a negative sigma or an infinite value, exact readings that
    /// contradict each other, or an option that is out of range or that the relaxation does not cover.
    pub fn solve(&self, snapshots: &[Snapshot]) -> Result<Estimate> {
        self.check_settings()?;
        if let Some(engine) = &self.engine {
            if snapshots.is_empty() {
                return Err(Error::option(
                    "snapshots",
                    "there are none, and at least one is needed",
                ));
            }
            return engine.solve(snapshots, self.settings.reject_above());
        }
        let window = Window::new(&self.grid, &self.metering, snapshots)?;
        if self.settings.method == Method::Relaxation {
            return self.solve_relaxed(snapshots, window);
        }
        self.with_solver(|solver| {
            Fit::new(&self.grid, &self.settings, snapshots, solver, window).run()
        })
    }

    pub(super) fn check_settings(&self) -> Result<()> {
        let threshold = self.settings.rejection_threshold;
        if threshold.is_nan() || threshold < 1.0 {
            return Err(Error::option(
                "rejection_threshold",
                format!("it is {threshold}, and must be at least 1"),
            ));
        }
        if self.settings.most_iterations == 0 {
            return Err(Error::option("max_iterations", "it is 0, and must be at least 1"));
        }
        let Settings { method, loss, .. } = self.settings;
        if self.engine.is_some() && (method == Method::Relaxation || loss != Loss::LeastSquares) {
            return Err(Error::unsupported(
                "a learned model with the relaxation or a robust loss",
                "use least squares, and reject_bad_data against gross errors",
            ));
        }
        Ok(())
    }

    pub(super) fn with_solver<T>(&self, work: impl FnOnce(&mut Minimiser) -> T) -> T {
        let idle = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let mut solver = idle().pop().unwrap_or_default();
        let result = work(&mut solver);
        idle().push(solver);
        result
    }

    fn solve_relaxed(&self, snapshots: &[Snapshot], window: Window) -> Result<Estimate> {
        if self.settings.loss == Loss::Huber {
            return Err(Error::unsupported(
                "the Huber loss in the relaxation",
                "use WLS or WLAV, or another method",
            ));
        }
        let options = self
            .settings
            .relaxation
            .clone()
            .absolute_loss(self.settings.loss == Loss::LeastAbsolute);
        let settings = Settings { method: Method::Newton, ..self.settings.clone() };
        self.with_solver(|solver| {
            let mut fit = Fit::new(&self.grid, &settings, snapshots, solver, window);
            // The optimum says which readings are bad, and is what the error bars are measured from.
            fit.solve();
            fit.relaxed = Some(cones::relax(&self.grid, &fit.window, &options)?);
            fit.finish()
        })
    }
}

impl fmt::Debug for CoupledEstimator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CoupledEstimator")
            .field("grid", &self.grid)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
