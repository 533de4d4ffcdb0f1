//! What only a whole run shows: a wrong grid model, sigmas that are too wide, and loads that cannot be.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::{
    estimator::{ChiSquare, Estimate, FaultKind, Measured, Rejection, Residual, SnapshotEstimate},
    grid::{BranchKind, End, Grid, Place},
    id::list,
    jacobian::Power,
    metering::{Metering, Quantity, Sensor, Site, Snapshot},
};

/// Something persists if it is seen in this many windows, and in this share of them. Sound data fail the
/// chi-square test in one window of a thousand.
const LEAST_WINDOWS: usize = 3;
const LEAST_SHARE: f64 = 0.2;

/// A sensor is biased if its normalised residuals have this mean over this many readings: six standard errors.
const BIAS_SIGMAS: f64 = 2.0;
const LEAST_READINGS: usize = 9;

/// The most sensors that a message names as the place of a misfit.
const PLACES_NAMED: usize = 4;

/// A rejected reading looks sound if it is within these shares of what the others give. Wrong taps and phases
/// move a voltage by a few percent; a broken meter is off by a factor.
const SOUND_VOLTAGE_SHARE: f64 = 0.1;
const SOUND_POWER_SHARE: f64 = 0.3;

/// Plant runs above its rating now and then, but not at this multiple of it.
const FAR_BEYOND: f64 = 1.5;
const CLEAR_SIGMAS: f64 = 4.0;

#[derive(Debug, Clone, Default)]
pub(super) struct Suspects {
    windows: usize,
    misfits: usize,
    objective: f64,
    freedom: usize,
    residuals: FxHashMap<Sensor, Moments>,
    /// The windows in which readings that look sound were rejected, by sensor.
    dropped: BTreeMap<Sensor, usize>,
    rated: Vec<Rated>,
    /// The highest apparent power of what was far beyond its rating, with the rating and the snapshot.
    beyond: BTreeMap<String, (f64, f64, String)>,
}

/// Of one sensor's normalised residuals.
#[derive(Debug, Clone, Copy, Default)]
struct Moments {
    count: usize,
    sum: f64,
    squares: f64,
}

/// A load or a transformer that has a rating.
#[derive(Debug, Clone)]
struct Rated {
    name: String,
    site: Site,
    rating_kva: f64,
}

/// Whether an apparent power exceeds a rating by more than noise would on any of a feeder's many branches.
pub(super) fn is_clearly_beyond(
    Power { p_kw, q_kvar, .. }: &Power<Measured>,
    rating_kva: f64,
) -> bool {
    let least = |part: &Measured| (part.value.abs() - CLEAR_SIGMAS * part.sigma).max(0.0);
    least(p_kw).hypot(least(q_kvar)) > rating_kva
}

/// The `from` end of a branch.
pub(super) fn sending_end(grid: &Grid, index: usize) -> Site {
    let branch = &grid.branches()[index];
    match branch.given_id() {
        Some(id) => Site::branch(id, End::From),
        None => Site::flow(branch.bus(End::From), branch.bus(End::To)),
    }
}

fn rated(metering: &Metering) -> Vec<Rated> {
    let grid = metering.grid();
    // The loads of one place add up, and one without a rating leaves their sum unbounded.
    let mut loads = BTreeMap::<Place, f64>::new();
    for load in grid.loads() {
        *loads.entry(load.place.clone()).or_default() += load.rating_kva.unwrap_or(f64::INFINITY);
    }
    for load in metering.slow_loads() {
        let rating_kva = load.rating.map(|rating| rating * grid.network().base_kva);
        loads.extend(grid.port_place(load.port as usize).zip(rating_kva));
    }
    let loads = loads.into_iter().map(|(place, rating_kva)| Rated {
        name: format!("the load at bus {place}"),
        site: place.into(),
        rating_kva,
    });
    let transformers = grid.branches().iter().enumerate().filter_map(|(index, branch)| {
        let rating_kva = branch.rated_kva().filter(|_| branch.kind() == BranchKind::Transformer)?;
        let (from, to) = (branch.bus(End::From), branch.bus(End::To));
        let name = format!("the load on the transformer from bus {from} to {to}");
        Some(Rated { name, site: sending_end(grid, index), rating_kva })
    });
    loads.chain(transformers).filter(|one| one.rating_kva.is_finite()).collect()
}

impl Rated {
    /// Its apparent power, if that is far beyond the rating, and not by noise.
    fn excess_kva(&self, snapshot: &SnapshotEstimate<'_>) -> Option<f64> {
        let Power { p_kw, q_kvar, .. } = snapshot.state().flow(&self.site).ok()?;
        let kva = Some(p_kw.hypot(q_kvar)).filter(|kva| *kva > FAR_BEYOND * self.rating_kva)?;
        is_clearly_beyond(&snapshot.flow(&self.site).ok()?, self.rating_kva).then_some(kva)
    }
}

fn looks_sound(rejection: &Rejection) -> bool {
    let is_voltage = rejection.reading.sensor.quantity == Quantity::VoltagePu;
    let share = if is_voltage { SOUND_VOLTAGE_SHARE } else { SOUND_POWER_SHARE };
    (rejection.reading.value - rejection.expected).abs() <= share * rejection.expected.abs()
}

impl Suspects {
    pub fn begin(&mut self, metering: &Metering) {
        self.rated = rated(metering);
    }

    /// Takes in a window that converged.
    pub fn add(
        &mut self,
        window: &[Snapshot],
        estimate: &Estimate,
        test: ChiSquare,
        residuals: &[Residual],
    ) {
        self.windows += 1;
        self.misfits += usize::from(!test.passes());
        self.objective += test.objective;
        self.freedom += test.degrees_of_freedom;
        for residual in residuals {
            let Some(normalised) = residual.normalised else { continue };
            let moments = self.residuals.entry(residual.sensor.clone()).or_default();
            moments.count += 1;
            moments.sum += normalised;
            moments.squares += normalised * normalised;
        }

        let is_broken = |sensor: &Sensor| {
            let mut faults = estimate.meter_faults().iter();
            faults.any(|fault| fault.sensor == *sensor && fault.kind == FaultKind::Stuck)
        };
        let sound = estimate.rejected().iter().filter(|one| looks_sound(one));
        let mut sensors: Vec<_> = sound.map(|one| &one.reading.sensor).collect();
        sensors.sort_unstable();
        sensors.dedup();
        for sensor in sensors.into_iter().filter(|sensor| !is_broken(sensor)) {
            *self.dropped.entry(sensor.clone()).or_default() += 1;
        }

        for (given, snapshot) in window.iter().zip(estimate.snapshots()) {
            for rated in &self.rated {
                let Some(kva) = rated.excess_kva(&snapshot) else { continue };
                let worst = self.beyond.entry(rated.name.clone()).or_default();
                if kva > worst.0 {
                    *worst = (kva, rated.rating_kva, given.label.clone());
                }
            }
        }
    }

    pub fn has_redundancy(&self) -> bool {
        self.freedom > 0
    }

    fn persists(&self, windows: usize) -> bool {
        windows >= LEAST_WINDOWS && windows as f64 >= LEAST_SHARE * self.windows as f64
    }

    /// Where the readings disagree with the grid model, if they keep doing so.
    pub fn persistent_misfit(&self) -> Option<String> {
        let mean = |moments: &Moments| moments.sum / moments.count as f64;
        let is_biased = |moments: &Moments| {
            moments.count >= LEAST_READINGS && mean(moments).abs() >= BIAS_SIGMAS
        };
        let has_bias = self.windows >= LEAST_WINDOWS && self.residuals.values().any(is_biased);
        if !has_bias && !self.persists(self.misfits) {
            return None;
        }
        // A bias points to the place best. Without one, the largest scatter does.
        let size = |moments: &Moments| match has_bias {
            true => mean(moments),
            false => (moments.squares / moments.count as f64).sqrt(),
        };
        let named = self.residuals.iter().filter(|(_, moments)| !has_bias || is_biased(moments));
        let mut worst: Vec<_> = named.map(|(sensor, moments)| (size(moments), sensor)).collect();
        worst.sort_by(|a, b| b.0.abs().total_cmp(&a.0.abs()).then(a.1.cmp(b.1)));
        let places = worst.iter().take(PLACES_NAMED).map(|(size, sensor)| match has_bias {
            true => format!("{sensor} ({size:+.1} sigma on average)"),
            false => format!("{sensor} ({size:.1} sigma RMS)"),
        });
        Some(list(places))
    }

    /// The sensors that look sound, and that rejection keeps dropping.
    pub fn kept_dropping(&self) -> Option<String> {
        let often = self.dropped.iter().filter(|(_, windows)| self.persists(**windows));
        let all = self.windows;
        let named =
            list(often.map(|(sensor, count)| format!("{sensor} ({count} of {all} windows)")));
        Some(named).filter(|named| !named.is_empty())
    }

    /// What was far beyond its rating, the worst first.
    pub fn beyond_rating(&self) -> Option<String> {
        let mut beyond: Vec<_> = self.beyond.iter().collect();
        beyond.sort_by(|(_, a), (_, b)| (b.0 / b.1).total_cmp(&(a.0 / a.1)));
        let named = list(beyond.iter().map(|(name, (kva, rating_kva, at))| {
            format!("{name} ({kva:.0} kVA at {at}, rated {rating_kva:.0})")
        }));
        Some(named).filter(|named| !named.is_empty())
    }

    pub fn lines(&self, is_calibrated: bool) -> Vec<String> {
        let remedy = match is_calibrated {
            true => {
                "it may have changed since the model was learned, which the option `learn` finds out"
            }
            false => {
                "the option `learn` calibrates the grid and the meters, and says what is wrong"
            }
        };
        let misfit = self.persistent_misfit().map(|places| {
            format!(
                "the misfit persists across windows, so the grid model is a suspect (a ratio, a tap, a phase, a \
                 switch or an impedance), most of all near: {places}; {remedy}"
            )
        });
        let dropped = self.kept_dropping().map(|sensors| {
            format!(
                "rejection keeps dropping the same meters, whose readings look sound, so the grid model is a \
                 suspect near them: {sensors}; {remedy}"
            )
        });
        let Self { objective, freedom, .. } = *self;
        // A model has the meters' real noise in place of the stated sigmas.
        let is_too_good = !is_calibrated && ChiSquare::new(objective, freedom).is_too_good();
        let wide = is_too_good.then(|| {
            format!(
                "the chi-square is {objective:.1} on {freedom} degrees of freedom, so the sigmas are too wide for \
                 the readings' noise; errors that are fixed do not show in it"
            )
        });
        let beyond = self.beyond_rating().map(|what| {
            format!("far beyond its rating, so the estimate or the records may be wrong: {what}")
        });
        [misfit, dropped, wide, beyond].into_iter().flatten().collect()
    }
}
