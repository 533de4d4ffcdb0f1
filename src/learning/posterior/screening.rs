//! Each reading against what the calibrated model and all other readings say.

use crate::{
    error::Result,
    estimator::Rejection,
    learning::{
        dense::{Matrix, add_product, add_scaled, column, dot, product, times},
        filter::{Knowledge, Pass, Setting, Smoothed, Step},
    },
    metering::Snapshot,
};

/// Another reading is a rival of a bad one if its removal would leave a chi-square within this much of that one's.
const RIVAL_MARGIN: f64 = 4.0;
/// A power that is wrong by this share of all has bent the linearisation, so the others wait for the next round.
const BENDING: f64 = 0.1;
/// Below this share of a reading's variance, what the others say of it is rounding.
const LEAST_REDUNDANCY: f64 = 1e-9;

/// One reading's residual, in pu.
#[derive(Debug, Clone, Copy)]
pub(in crate::learning) struct Check {
    /// Its position in its snapshot.
    pub position: u32,
    pub residual: f32,
    pub normalised: f32,
    /// The sigma of the reading less what all others say of it.
    pub sigma_apart: f32,
}

/// A reading that the others contradict.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Suspect {
    pub t: usize,
    pub check: Check,
    /// The positions of the readings that would explain the misfit about as well.
    pub rivals: Vec<usize>,
}

/// For each reading its position, its sigma, and how the rows change with an error of one sigma in it.
fn errors(step: &Step) -> (Vec<(usize, f64)>, Matrix) {
    let (frame, rows) = (&step.frame, step.frame.rows.len());
    let mut readings: Vec<_> =
        frame.rows.iter().map(|row| (row.position, row.variance.sqrt())).collect();
    readings.extend(
        frame
            .inputs
            .direct
            .iter()
            .zip(&frame.direct_variances)
            .map(|(direct, variance)| (direct.1, variance.sqrt())),
    );
    let mut changes = Matrix::zeros(rows, readings.len());
    (0..rows).for_each(|k| changes[(k, k)] = readings[k].1);
    changes
        .subcols_mut(rows, readings.len() - rows)
        .copy_from(-frame.by_direct_noise().transpose());
    (readings, changes)
}

fn checks_of(
    readings: &[(usize, f64)],
    changes: &Matrix,
    scores: &Matrix,
    information: &Matrix,
) -> Vec<Check> {
    let (informed, scores) = (
        product(information.as_ref(), changes.as_ref()),
        product(scores.transpose(), changes.as_ref()),
    );
    let check = |(k, &(position, sigma)): (usize, &(usize, f64))| {
        let (redundancy, scores) =
            (dot(informed.col_as_slice(k), changes.col_as_slice(k)), scores.col_as_slice(k));
        // What is unknown of the constants widens the residual too.
        let spread = (redundancy + dot(&scores[1..], &scores[1..])).sqrt();
        let (normalised, apart) = if redundancy > LEAST_REDUNDANCY {
            (scores[0] / spread, sigma * spread / redundancy)
        } else {
            (0.0, f64::INFINITY)
        };
        Check {
            position: position as u32,
            residual: (sigma * scores[0]) as f32,
            normalised: normalised as f32,
            sigma_apart: apart as f32,
        }
    };
    readings.iter().enumerate().map(check).collect()
}

pub(super) fn checks(step: &Step, smoothed: &Smoothed) -> Vec<Check> {
    let (readings, changes) = errors(step);
    checks_of(&readings, &changes, &smoothed.scores, &smoothed.information)
}

/// The readings of one snapshot beyond a threshold, by the largest normalised residual test: the worst is taken
/// out of the others' residuals before the next is judged.
fn suspects_in(step: &Step, smoothed: &Smoothed, threshold: f64) -> Vec<Suspect> {
    let (readings, changes) = errors(step);
    let (mut scores, mut information, mut found) =
        (smoothed.scores.clone(), smoothed.information.clone(), Vec::new());
    let whole_load: f64 =
        step.frame.inputs.direct.iter().map(|direct| step.frame.inputs.mean[direct.0].abs()).sum();
    while found.len() < step.frame.rows.len() {
        let checks = checks_of(&readings, &changes, &scores, &information);
        let size = |k: usize| f64::from(checks[k].normalised.abs());
        let Some(worst) = (0..checks.len())
            .max_by(|&a, &b| size(a).total_cmp(&size(b)))
            .filter(|&k| size(k) > threshold)
        else {
            break;
        };
        let rivals = (0..checks.len())
            .filter(|&k| k != worst && size(worst).powi(2) - size(k).powi(2) < RIVAL_MARGIN);
        found.push(Suspect {
            t: step.frame.t,
            check: checks[worst],
            rivals: rivals.map(|k| readings[k].0).collect(),
        });
        let error = f64::from(checks[worst].normalised * checks[worst].sigma_apart);
        if worst >= step.frame.rows.len() && error.abs() > BENDING * whole_load {
            break;
        }
        let (change, informed) =
            (changes.col_as_slice(worst), times(information.as_ref(), changes.col_as_slice(worst)));
        let weight = 1.0 / dot(change, &informed);
        for k in 0..scores.ncols() {
            let score = dot(change, scores.col_as_slice(k));
            add_scaled(scores.col_as_slice_mut(k), -weight * score, &informed);
        }
        add_product(&mut information, -weight, column(&informed), column(&informed).transpose());
    }
    found
}

/// The bad readings of a whole history. A snapshot waits for a later round if the one next to it is far worse,
/// as it may only share in that one's misfit.
pub(in crate::learning) fn suspects(
    setting: &Setting,
    start: Knowledge,
    threshold: f64,
) -> Result<Vec<Suspect>> {
    // Heavy tails would take a power that reads far too high for a consumer's sudden export.
    let mut tracks = setting.tracks.to_vec();
    for track in &mut tracks {
        let mut loads = setting.problem.load_models.iter().zip(track.inputs.iter().step_by(2));
        if loads.any(|(model, power)| !model.generates && *power < -model.size) {
            track.swell.clear();
        }
    }
    let setting = &Setting { tracks: &tracks, ..*setting };
    let mut found = vec![Vec::new(); setting.timeline.slices.len()];
    let mut pass = Pass::forward(setting, start, |_| Ok(()))?;
    pass.backward(
        setting,
        |_, _| (),
        |step, smoothed, ()| found[step.frame.t] = suspects_in(step, smoothed, threshold),
    )?;
    let worst = |t: Option<usize>| {
        t.and_then(|t| found.get(t)?.first())
            .map_or(0.0, |first: &Suspect| first.check.normalised.abs())
    };
    let stands_out =
        |t: usize| 1.5 * worst(Some(t)) >= worst(t.checked_sub(1)).max(worst(Some(t + 1)));
    Ok((0..found.len()).filter(|&t| stands_out(t)).flat_map(|t| found[t].clone()).collect())
}

impl Suspect {
    /// Its origin among the user's snapshots, and what they are told of it.
    pub fn rejection(&self, setting: &Setting, snapshots: &[Snapshot]) -> ((u32, u32), Rejection) {
        let (readings, channels) =
            (&setting.timeline.slices[self.t].readings, &setting.problem.channels);
        let own = readings[self.check.position as usize];
        let error = f64::from(self.check.normalised * self.check.sigma_apart);
        let rejection = Rejection {
            snapshot: own.origin.0 as usize,
            reading: snapshots[own.origin.0 as usize].readings[own.origin.1 as usize].clone(),
            expected: (own.value - error) * channels[own.channel].scale,
            normalised_residual: f64::from(self.check.normalised),
            rivals: self
                .rivals
                .iter()
                .map(|&position| channels[readings[position].channel].filed.clone())
                .collect(),
        };
        (own.origin, rejection)
    }
}
