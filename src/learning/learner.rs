//! The entry point of learning, and its result.

use std::{fmt, ops::ControlFlow};

use super::{
    Finding, Model,
    audit::{Audit, Question},
    history::History,
    loads::Guess,
    problem::{KnownMean, Records},
};
use crate::{
    error::{Error, Result},
    estimator::{Estimate, Progress},
    grid::{Grid, Place},
    metering::{Metering, Site, Snapshot, Tolerances, ports_of},
};

/// The passes over the history that learning usually takes, by which its progress is told.
const USUAL_PASSES: usize = 30;
/// The error of a billing meter's energy.
const BILLING_ERROR: f64 = 0.01;

/// Learns a feeder from its history: the habits of its loads, the errors of its meters, and what is wrong in its
/// records. See the [module](super) for an example.
#[derive(Debug, Clone)]
#[must_use]
pub struct Learner {
    metering: Metering,
    tolerances: Tolerances,
    rejects: bool,
    bills: Vec<(Place, [f64; 2], f64)>,
    unknown_phases: Vec<Site>,
    earlier: Option<Model>,
}

/// What a [`Learner`] has made of a history. It prints as a short report.
#[derive(Debug, Clone)]
pub struct Learned {
    model: Model,
    estimate: Estimate,
    findings: Vec<Finding>,
    corrected: Grid,
}

impl Learner {
    /// A learner with the default [`Tolerances`].
    ///
    /// It takes the readings as they come, so meters may come and go. From the metering it takes the ratings,
    /// forecasts and power factors of the unmetered loads, and it needs none. A forecast is one of the mean over
    /// the whole history.
    ///
    /// # Errors
    /// If the metering was built for another grid.
    pub fn new(grid: &Grid, metering: &Metering) -> Result<Self> {
        metering.require_grid(grid)?;
        let (metering, tolerances) = (metering.clone(), Tolerances::default());
        Ok(Self {
            metering,
            tolerances,
            rejects: false,
            bills: Vec::new(),
            unknown_phases: Vec::new(),
            earlier: None,
        })
    }

    /// Sets how far the records and the meters may be off. What has a tolerance of zero is not calibrated.
    pub fn tolerances(mut self, tolerances: Tolerances) -> Self {
        self.tolerances = tolerances;
        self
    }

    /// Whether to leave out the readings that the calibrated model and the other readings contradict.
    /// [`Estimate::rejected`] lists them.
    pub fn reject_bad_data(mut self, reject: bool) -> Self {
        self.rejects = reject;
        self
    }

    /// Adds the energy that an unmetered customer was billed between two times, which are on the clock of
    /// [`Snapshot::time_s`]. It fixes a level that voltages alone may leave open.
    pub fn billed_energy(
        mut self,
        place: impl Into<Place>,
        from_s: f64,
        to_s: f64,
        energy_kwh: f64,
    ) -> Self {
        self.bills.push((place.into(), [from_s, to_s], energy_kwh));
        self
    }

    /// Says that the phase of some meters is a guess. Each then gets a finding with the phase that fits best.
    pub fn unknown_phases(mut self, sites: impl IntoIterator<Item = impl Into<Site>>) -> Self {
        self.unknown_phases.extend(sites.into_iter().map(Into::into));
        self
    }

    /// Goes on from a model. The history must then be newer than what that was learned from, or it counts twice.
    pub fn updating(mut self, model: &Model) -> Self {
        self.earlier = Some(model.clone());
        self
    }

    /// Learns from snapshots in order of time: an hour of them, or a year.
    ///
    /// # Errors
    /// Names a reading with an unknown site, a negative sigma or an infinite value, a snapshot that is out of
    /// order, a tolerance or a bill that is out of range, or a model that does not fit the grid.
    pub fn learn(&self, snapshots: &[Snapshot]) -> Result<Learned> {
        self.learn_with_progress(snapshots, |_| ControlFlow::Continue(()))
    }

    /// The same, telling `each` how far it has come, which cancels it by returning [`ControlFlow::Break`].
    ///
    /// The counts are of the snapshots in all passes over the history, and the total grows if more are needed.
    ///
    /// # Errors
    /// Those of [`learn`](Self::learn), and [`Error::Cancelled`].
    pub fn learn_with_progress(
        &self,
        snapshots: &[Snapshot],
        mut each: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Learned> {
        let records = self.records()?;
        let history = History::new(&self.metering, snapshots, &[])?;
        history.check()?;
        let mut progress = Progress { first: 0, done: 0, total: USUAL_PASSES * snapshots.len() };
        let mut watch = |count: usize| {
            (progress.first, progress.done) = (progress.done, progress.done + count);
            progress.total = progress.total.max(progress.done + 3 * snapshots.len());
            if each(progress).is_break() { Err(Error::Cancelled) } else { Ok(()) }
        };
        let question = Question {
            records: &records,
            snapshots,
            earlier: self.earlier.as_ref(),
            unknown_phases: &self.unknown_phases,
            rejects: self.rejects,
        };
        let (model, estimate, findings) = Audit::new(question, history, &mut watch).run()?;
        let _ =
            each(Progress { first: progress.done, done: progress.total, total: progress.total });
        Ok(Learned { model, corrected: estimate.grid().clone(), estimate, findings })
    }

    fn records(&self) -> Result<Records> {
        self.tolerances.check()?;
        let (grid, mut records) =
            (self.metering.grid(), Records::new(&self.metering, self.tolerances));
        self.earlier.iter().try_for_each(|model| model.require_grid(grid))?;
        for (place, [from_s, to_s], energy_kwh) in &self.bills {
            let mean_kw = energy_kwh * 3600.0 / (to_s - from_s);
            if !(mean_kw.is_finite() && (to_s - from_s).is_finite() && to_s > from_s) {
                let item = format!("billed energy at bus {place}");
                return Err(Error::metering(
                    item,
                    "it must be finite, and its period must end after it starts",
                ));
            }
            let Some((bus, ports)) = ports_of(grid, place, "a billed energy")? else { continue };
            for slot in crate::metering::slots(ports) {
                let own = grid.port_place(bus * grid.network().topology.ports_per_bus + slot);
                let described = own.map(|own| records.described.entry(own).or_default());
                described.into_iter().for_each(|own| {
                    _ = own.mean_kw.get_or_insert(mean_kw / f64::from(ports.count_ones()))
                });
            }
            let mean = Guess::new(mean_kw, BILLING_ERROR * mean_kw.abs());
            records.means.push(KnownMean {
                place: place.clone(),
                part: 0,
                period_s: Some([*from_s, *to_s]),
                mean,
            });
        }
        Ok(records)
    }
}

impl Learned {
    /// The model, to save or to estimate new snapshots with.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The estimate of every snapshot in the light of all, on the corrected grid and phases.
    pub fn estimate(&self) -> Estimate {
        self.estimate.clone()
    }

    /// What is wrong in the records, with the largest effect first.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// The grid with its calibrated impedances, ratios and no-load admittances, its loads on their true phases, and
    /// its switches and taps as in the last snapshot.
    pub fn corrected_grid(&self) -> &Grid {
        &self.corrected
    }
}

impl fmt::Display for Learned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Learned from {} snapshots. ", self.estimate.states().len())?;
        match self.findings.len() {
            0 => write!(f, "Nothing is found wrong in the records."),
            count => {
                write!(f, "Found wrong in the records: {count}.")?;
                self.findings.iter().try_for_each(|finding| write!(f, "\n- {finding}"))
            }
        }
    }
}
