//! Days or weeks of a feeder whose records are imperfect.

mod demand;
mod fault;
mod meters;
mod truth;

pub use self::fault::Fault;
use self::{demand::Demand, fault::true_phase, meters::Meter, truth::Truth};
use super::{
    Run,
    profile::Swing,
    random::{Random, Stream, within},
    run::{check_series, filed_loads, label, solve_at},
};
use crate::{
    error::Result,
    grid::Place,
    metering::{Accuracy, Metering, Tolerances},
};

/// What all loads have in common beyond their shapes, as from the weather: its sigma, and its memory in hours.
const WEATHER: (f64, f64) = (0.1, 8.0);

/// A history to learn from. The metering's grid is the one on file, and the truth differs from it.
///
/// - Every load, read or not, has a level, a daily and weekly shape and a variation of its own. Its mean is about
///   half of the filed figure. Loads below 6 kW have the spikes of single homes.
/// - The supply's voltage wanders by 0.8 %.
/// - The grid and the meters have fixed [`errors`](Self::errors), and any [`Fault`]s.
///
/// It starts at midnight on a Monday. The grid of each true state is the true one.
///
/// # Example
/// ```
/// use feederscope::{Tolerances, feeders::{self, Scenario}, simulate::{Fault, History}};
///
/// let metering = Scenario::C.metering(&feeders::ieee34())?;
/// let run = History::new(&metering)
///     .snapshots(48)
///     .errors(Tolerances::default().ratio_percent(0.0))
///     .fault(Fault::Ratio(814.into(), 850.into(), 0.9875))
///     .run()?;
/// assert_eq!(run.snapshots[47].label, "day 2 23:00");
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct History {
    metering: Metering,
    snapshots: usize,
    interval_s: f64,
    solar: Vec<(Place, f64)>,
    accuracy: Accuracy,
    noise_share: f64,
    errors: Tolerances,
    faults: Vec<Fault>,
    seed: u64,
}

impl History {
    /// A week by the hour with exact records, read by [typical](Accuracy::TYPICAL) meters.
    pub fn new(metering: &Metering) -> Self {
        Self {
            metering: metering.clone(),
            snapshots: 168,
            interval_s: 3600.0,
            solar: Vec::new(),
            accuracy: Accuracy::TYPICAL,
            noise_share: 0.3,
            errors: Tolerances::exact(),
            faults: Vec::new(),
            seed: 0,
        }
    }

    /// Sets the number of snapshots.
    pub fn snapshots(mut self, snapshots: usize) -> Self {
        self.snapshots = snapshots;
        self
    }

    /// Sets the time from one snapshot to the next.
    pub fn interval_s(mut self, seconds: f64) -> Self {
        self.interval_s = seconds;
        self
    }

    /// Adds a solar plant that the grid file does not have. All plants share most of their clouds.
    pub fn solar(mut self, place: impl Into<Place>, capacity_kw: f64) -> Self {
        self.solar.push((place.into(), capacity_kw));
        self
    }

    /// Sets the sigmas that the readings state, and the share of those that is fresh noise, by default 0.3.
    pub fn accuracy(mut self, stated: Accuracy, noise_share: f64) -> Self {
        (self.accuracy, self.noise_share) = (stated, noise_share);
        self
    }

    /// Sets the sigmas from which the fixed errors of the grid and of the meters are drawn.
    pub fn errors(mut self, errors: Tolerances) -> Self {
        self.errors = errors;
        self
    }

    /// Adds a fault.
    pub fn fault(mut self, fault: Fault) -> Self {
        self.faults.push(fault);
        self
    }

    /// Sets the seed. The default is 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Draws the errors, solves the power flow of each moment and reads the meters.
    ///
    /// # Errors
    /// Names an option that is out of range, a fault or a plant that is not in the grid, or the first moment whose
    /// power flow has no solution.
    pub fn run(&self) -> Result<Run> {
        self.check()?;
        let [mut loads, mut sun, mut noise, mut records, mut changes, mut hidden] = [
            Stream::Loads,
            Stream::Solar,
            Stream::Noise,
            Stream::Records,
            Stream::Drift,
            Stream::Unaccounted,
        ]
        .map(|stream| Random::new(self.seed, stream));
        let real = |place: &Place| {
            Place::new(&place.bus, true_phase(&self.faults, Some(&place.bus), place.phase))
        };
        let mut truth = Truth::new(self.metering.grid(), &self.errors, &self.faults, &mut records)?;
        let meters = Meter::all(self, &mut records);
        let (mut demands, mut plants, mut thieves) = (Vec::new(), self.solar.clone(), Vec::new());
        for (_, place, power) in filed_loads(&self.metering) {
            match power[0] < 0.0 {
                true => plants.push((place, -power[0])),
                false => demands.push(Demand::filed(real(&place), power, &mut loads)),
            }
        }
        for fault in &self.faults {
            if let Fault::Unaccounted(place, mean_kw) = fault {
                thieves.push(Demand::new(real(place), *mean_kw, 0.3, &mut hidden));
            }
        }

        let (mut weather, mut sky, mut clouds) =
            (Swing::default(), Swing::default(), vec![Swing::default(); plants.len()]);
        let (mut run, mut bypassing) =
            (Run { truth: Vec::new(), snapshots: Vec::new() }, Vec::new());
        for index in 0..self.snapshots {
            let time_s = index as f64 * self.interval_s;
            let (hour, label) = (time_s / 3600.0, label(0.0, self.interval_s, time_s));
            let mut flow = truth.next(index, hour, self.interval_s / 3600.0, &mut changes)?;
            let common = (WEATHER.0 * weather.advance(hour, WEATHER.1, &mut loads)).exp();
            for demand in &mut demands {
                let [p_kw, q_kvar] = demand.next(hour, common, &mut loads);
                flow.add_load(&demand.place, p_kw, q_kvar)?;
            }
            let unseen: Vec<_> = thieves
                .iter_mut()
                .map(|thief| (thief.place.clone(), thief.next(hour, common, &mut hidden)))
                .collect();
            for (place, [p_kw, q_kvar]) in &unseen {
                flow.add_load(place, *p_kw, *q_kvar)?;
            }
            bypassing.push(unseen);
            let shared = sky.solar(hour, &mut sun);
            for ((place, capacity_kw), cloud) in plants.iter().zip(&mut clouds) {
                flow.add_load(
                    real(place),
                    -capacity_kw * (0.8 * shared + 0.2 * cloud.solar(hour, &mut sun)),
                    0.0,
                )?;
            }
            run.truth.push(solve_at(&flow, &label)?);
            run.snapshots.push(
                meters::read(self, &meters, &run.truth, &bypassing, &mut noise)?
                    .label(label)
                    .at_time_s(time_s),
            );
        }
        Ok(run)
    }

    fn check(&self) -> Result<()> {
        let grid = self.metering.grid();
        self.accuracy.check().and(self.errors.check())?;
        check_series(grid, self.snapshots, self.interval_s, &self.solar)?;
        within("noise share", self.noise_share, 0.0..=f64::MAX)?;
        self.faults.iter().try_for_each(|fault| fault.check(grid))
    }
}
