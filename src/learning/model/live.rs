//! New snapshots, estimated with a model whose constants stay as they are.

use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashSet;

use super::Model;
use crate::{
    error::Result,
    estimator::{CoupledEstimator, Engine, Estimate, Follower},
    learning::{
        circuit::{Circuit, Toggle},
        dense::Matrix,
        filter::{Knowledge, Pass, Track},
        fit::State,
        history::{Channel, History},
        posterior::{Outcome, Posterior, Solved, directions, suspects},
        problem::{Problem, Records, Timeline},
    },
    metering::{Metering, Quantity, Reading, Snapshot},
};

/// A window has converged when no input moves by more than this share of the largest load, or of 1 pu of voltage.
const TOLERANCE: f64 = 1e-4;
/// The weights of heavy tails settle slowly, and move the estimate little after this many passes.
const MOST_PASSES: usize = 12;
/// If the last of them still moves it by this many tolerances, it has not converged.
const NEARLY: f64 = 200.0;
const MOST_SCREENINGS: usize = 4;

impl CoupledEstimator {
    /// Estimates with a learned model: on the calibrated grid, with the meters' real errors, and with each unmetered
    /// load's habits in place of a drift. It serves windows, series and the [`Tracker`](crate::Tracker) alike.
    ///
    /// What is unknown of the calibration is in every error bar, and does not average away. Meters that the model
    /// has never seen are taken at their stated sigmas. Snapshots should have their times.
    ///
    /// # Errors
    /// Says how the estimator's grid differs from the one that the model was learned on.
    pub fn model(self, model: &Model) -> Result<Self> {
        model.require_grid(&self.grid)?;
        let records =
            Records { means: Vec::new(), ..Records::new(&self.metering, model.0.tolerances) };
        let toggles = model.toggles(&self.grid);
        let shared = Shared {
            metering: self.metering.clone(),
            model: model.clone(),
            records,
            toggles,
            prepared: Mutex::default(),
        };
        Ok(self.with_engine(Arc::new(Live(Arc::new(shared)))))
    }
}

#[derive(Clone)]
struct Live(Arc<Shared>);

struct Shared {
    metering: Metering,
    model: Model,
    records: Records,
    toggles: Vec<Toggle>,
    prepared: Mutex<Option<Prepared>>,
}

/// The problem for all the sensors that have been read so far.
#[derive(Clone)]
struct Prepared {
    /// As filed.
    channels: Arc<Vec<Channel>>,
    problem: Arc<Problem>,
    directions: Arc<Matrix>,
    switchings: Vec<Vec<Toggle>>,
    circuits: Arc<Vec<Circuit>>,
}

/// What a tracker knows before the snapshots that it solves.
#[derive(Clone)]
struct Before {
    problem: Arc<Problem>,
    knowledge: Knowledge,
    is_read: Vec<bool>,
}

impl Live {
    fn prepare(&self, snapshots: &[Snapshot]) -> Result<(Prepared, History)> {
        let Shared { metering, model, records, prepared, .. } = &*self.0;
        let known = prepared.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let filed =
            History::new(metering, snapshots, known.as_ref().map_or(&[], |known| &known.channels))?;
        let history = model.corrections().history(&filed);
        let grid = metering.grid();
        let follows = |known: &Prepared, branch: usize| {
            known.problem.calibration.taps.iter().any(|tap| tap.branch == branch)
        };
        let is_enough = |known: &Prepared| {
            known.channels.len() == filed.channels.len()
                && history.read_taps(grid).into_iter().all(|tap| follows(known, tap))
        };
        if let Some(known) = known.filter(is_enough) {
            return Ok((known, history));
        }
        let problem =
            Problem::new(records, model.corrections(), &history, Some(model.earlier(true)))?;
        let directions = Arc::new(directions(&problem.constants.belief()));
        let (channels, problem) = (Arc::new(filed.channels), Arc::new(problem));
        Ok((
            Prepared {
                channels,
                problem,
                directions,
                switchings: Vec::new(),
                circuits: Arc::default(),
            },
            history,
        ))
    }

    /// The estimate of the snapshots from `first` on, with the posterior and the knowledge that it started from.
    fn solve_after(
        &self,
        snapshots: &[Snapshot],
        first: usize,
        before: Option<&Before>,
        reject_above: Option<f64>,
    ) -> Result<(Estimate, Arc<Posterior>, Knowledge)> {
        let (mut prepared, mut history) = self.prepare(snapshots)?;
        let problem = prepared.problem.clone();
        // New sensors bring new constants, along which the old knowledge was not followed.
        let before = before.filter(|before| Arc::ptr_eq(&before.problem, &problem));
        let mut start = before.map_or_else(
            || Knowledge::none(1 + prepared.directions.ncols()),
            |before| before.knowledge.clone(),
        );
        if !history.is_timed {
            start.time_s = history.moments[0].time_s - history.interval_s();
        }
        let values: Vec<f64> = problem.constants.priors.iter().map(|prior| prior.value).collect();
        let (mut rejected, mut passes) = (Vec::new(), 0);
        for screening in 0.. {
            let timeline = Timeline::new(
                &problem,
                &history,
                |_| &self.0.toggles,
                before.map(|before| &before.is_read[..]),
            );
            if prepared.switchings != timeline.switchings {
                prepared.circuits = Arc::new(problem.circuits(&values, &timeline.switchings)?);
                prepared.switchings.clone_from(&timeline.switchings);
                *self.0.prepared.lock().unwrap_or_else(PoisonError::into_inner) =
                    Some(prepared.clone());
            }
            let state = State {
                values: values.clone(),
                noise: self.0.model.noise(&problem),
                tracks: vec![Track::default(); snapshots.len()],
            };
            let (circuits, directions) = (prepared.circuits.clone(), prepared.directions.clone());
            let mut solved =
                Solved { problem: problem.clone(), timeline, state, circuits, directions };
            let is_converged = settle(&mut solved, &start, &mut passes)?;
            let found = match reject_above.filter(|_| screening < MOST_SCREENINGS) {
                Some(threshold) => suspects(&solved.setting(), start.clone(), threshold)?,
                None => Vec::new(),
            };
            if found.is_empty() {
                let posterior = Arc::new(Posterior::new(solved, start.clone(), |_| Ok(()))?);
                let mut outcome = Outcome::new(&history, rejected, passes, is_converged);
                outcome.absent -= snapshots[..first]
                    .iter()
                    .flat_map(|one| &one.readings)
                    .filter(|reading| reading.is_absent())
                    .count();
                return Ok((posterior.estimate(first, outcome)?, posterior, start));
            }
            let (origins, rejections): (FxHashSet<_>, Vec<_>) =
                found.iter().map(|suspect| suspect.rejection(&solved.setting(), snapshots)).unzip();
            history.remove(&origins);
            rejected.extend(rejections);
        }
        unreachable!("the last screening finds nothing")
    }
}

/// Linearises again at each estimate until it stands still, and says whether it did.
fn settle(solved: &mut Solved, start: &Knowledge, passes: &mut usize) -> Result<bool> {
    let start = Knowledge { means: start.means.subcols(0, 1).to_owned(), ..start.clone() };
    let (powers, mut moved) = (solved.problem.plan.source_input(0), f64::INFINITY);
    for _ in 0..MOST_PASSES {
        let (setting, mut tracks) =
            (solved.state.setting(&solved.problem, &solved.timeline, &solved.circuits), Vec::new());
        moved = 0.0;
        Pass::forward(&setting, start.clone(), |_| Ok(()))?.backward(
            &setting,
            |step, smoothed| step.track(&setting, smoothed),
            |step, _, track| {
                let largest = track.inputs[..powers]
                    .iter()
                    .fold(f64::MIN_POSITIVE, |largest, power| power.abs().max(largest));
                for (input, (new, old)) in
                    track.inputs.iter().zip(&step.frame.point.inputs).enumerate()
                {
                    moved =
                        moved.max((new - old).abs() / if input < powers { largest } else { 1.0 });
                }
                tracks.push(track);
            },
        )?;
        tracks.reverse();
        solved.state.tracks = tracks;
        *passes += 1;
        if moved < TOLERANCE {
            break;
        }
    }
    Ok(moved < NEARLY * TOLERANCE)
}

impl Engine for Live {
    fn solve(&self, snapshots: &[Snapshot], reject_above: Option<f64>) -> Result<Estimate> {
        Ok(self.solve_after(snapshots, 0, None, reject_above)?.0)
    }

    fn follow(&self, reject_above: Option<f64>) -> Box<dyn Follower> {
        Box::new(Following { live: self.clone(), reject_above, before: None, last: None })
    }
}

/// Solves each snapshot together with the last, whose readings tell where a load stood that has lost its meter since.
#[derive(Clone)]
struct Following {
    live: Live,
    reject_above: Option<f64>,
    before: Option<Before>,
    last: Option<Snapshot>,
}

impl Follower for Following {
    fn update(&mut self, snapshot: &Snapshot) -> Result<Estimate> {
        let mut snapshots: Vec<Snapshot> = self.last.iter().chain([snapshot]).cloned().collect();
        let first = snapshots.len() - 1;
        let (estimate, posterior, mut knowledge) =
            self.live.solve_after(&snapshots, first, self.before.as_ref(), self.reject_above)?;
        if first > 0 {
            let solved = &posterior.solved;
            solved.setting().filter(0..1, &mut knowledge)?;
            self.before = Some(Before {
                problem: solved.problem.clone(),
                knowledge,
                is_read: solved.timeline.slices[0].is_read.clone(),
            });
        }
        // A position holds until it is read again.
        let mut last = snapshots.remove(first);
        let is_standing = |old: &&Reading| {
            old.sensor.quantity == Quantity::Position
                && !snapshot.readings.iter().any(|new| new.sensor == old.sensor && !new.is_absent())
        };
        last.readings.extend(
            snapshots.iter().flat_map(|earlier| &earlier.readings).filter(is_standing).cloned(),
        );
        self.last = Some(last);
        Ok(estimate)
    }

    fn duplicate(&self) -> Box<dyn Follower> {
        Box::new(self.clone())
    }
}
