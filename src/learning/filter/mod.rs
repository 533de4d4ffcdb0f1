//! The processes of all snapshots at given constants: a Kalman filter and smoother on the linearised circuit.
//!
//! The work is linear in the snapshots. A long history is cut into stretches, of which only one is held at a
//! time: the others are filtered again from their start when the smoother gets there.

mod frame;
mod kalman;

use std::ops::Range;

pub(super) use self::{
    frame::{Frame, wrapped},
    kalman::{Hindsight, Knowledge, Smoothed, Update},
};
use super::{
    circuit::Circuit,
    dense::{Matrix, add_product, add_scaled, column, map_all, times},
    problem::{Problem, Timeline},
};
use crate::error::{Error, Result};

/// The memory for one stretch, in bytes.
const STRETCH_BYTES: usize = 320 << 20;
/// The successive snapshots that are worked on together once they are smoothed.
pub(super) const BATCH: usize = 8;

/// Where one snapshot stood after the last pass. Empty lists stand for no knowledge.
#[derive(Debug, Clone, Default)]
pub(super) struct Track {
    /// The point at which it is linearised.
    pub inputs: Vec<f64>,
    pub drives: Vec<f64>,
    /// The inputs that the constants gave. When those move, they take the point along.
    pub expected: Vec<f64>,
    /// For each active process: its value, its latest shock, and the factor on that shock's variance by which
    /// a Gaussian stands in for a Student's t.
    pub states: Vec<f64>,
    pub shocks: Vec<f64>,
    pub swell: Vec<f64>,
    /// The gradient of half the log-determinant by the inputs. It moves the estimate from the mode toward the
    /// mean, and makes the gradient by the constants exact.
    pub skew: Vec<f64>,
}

/// Everything that a pass depends on.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub problem: &'a Problem,
    pub timeline: &'a Timeline,
    pub values: &'a [f64],
    /// For each channel, the logarithm of its noise's variance over the stated one.
    pub log_noise: &'a [f64],
    pub circuits: &'a [Circuit],
    pub tracks: &'a [Track],
    /// The directions of the constants along which the means are followed, as columns after the first.
    pub directions: Option<&'a Matrix>,
}

/// One snapshot after the filter has seen it.
pub(super) struct Step {
    pub frame: Frame,
    pub update: Update,
    pub means: Matrix,
    pub surprises: Matrix,
    /// The number of processes in the snapshot before.
    pub states_before: usize,
}

impl Setting<'_> {
    pub fn circuit(&self, t: usize) -> &Circuit {
        &self.circuits[self.timeline.slices[t].switching]
    }

    pub fn columns(&self) -> usize {
        1 + self.directions.map_or(0, Matrix::ncols)
    }

    /// The snapshots, cut to fit the memory.
    pub fn stretches(&self) -> Vec<Range<usize>> {
        let (slices, inputs) = (&self.timeline.slices, self.problem.plan.inputs());
        let size = |slice: &super::problem::Slice| {
            let direct = slice.is_modelled.iter().filter(|modelled| !**modelled).count();
            let (rows, states) = (slice.readings.len() - direct, slice.active.len());
            let followed = self.directions.map_or(0, |_| {
                (rows + states) * self.columns()
                    + (inputs + self.problem.plan.adjustments.len()).pow(2)
            });
            8 * (self.circuits[slice.switching].loop_size()
                + 2 * inputs * rows
                + (rows + states).pow(2)
                + rows * states
                + followed)
        };
        let length = (STRETCH_BYTES / slices.iter().map(size).max().unwrap_or(0).max(1)).max(1);
        // The last one, which need not be filtered twice, is a whole one.
        let mut stretches: Vec<_> = (1..=slices.len())
            .rev()
            .step_by(length)
            .map(|end| end.saturating_sub(length)..end)
            .collect();
        stretches.reverse();
        stretches
    }

    /// Filters some snapshots, and leaves the knowledge after the last.
    pub fn filter(&self, stretch: Range<usize>, knowledge: &mut Knowledge) -> Result<Vec<Step>> {
        let frames = map_all(stretch.len(), |k| {
            let frame = Frame::new(self, stretch.start + k);
            let mut innovations = Matrix::zeros(frame.rows.len(), self.columns());
            innovations.col_as_slice_mut(0).copy_from_slice(&frame.innovations);
            if let Some(directions) = self.directions {
                let mut moved = Matrix::zeros(frame.rows.len(), directions.ncols());
                add_product(
                    &mut moved,
                    -1.0,
                    frame.by_constants(self, 0).transpose(),
                    directions.as_ref(),
                );
                innovations.subcols_mut(1, directions.ncols()).copy_from(&moved);
            }
            (frame, innovations)
        });
        let step = |(frame, innovations): (Frame, Matrix)| {
            let (t, states_before) = (frame.t, knowledge.active.len());
            let update = Update::new(self, &frame, knowledge).ok_or_else(|| unsolvable(t))?;
            let mut means = update.predict(&knowledge.means);
            let surprises = update.absorb(&mut means, innovations.as_ref());
            let slice = &self.timeline.slices[t];
            *knowledge = Knowledge {
                time_s: slice.time_s,
                active: slice.active.clone(),
                covariance: update.covariance.clone(),
                means: means.clone(),
            };
            let skewed = times(update.covariance.as_ref(), &frame.on_states(&self.tracks[t].skew));
            add_scaled(knowledge.means.col_as_slice_mut(0), -1.0, &skewed);
            Ok(Step { frame, update, means, surprises, states_before })
        };
        frames.into_iter().map(step).collect()
    }

    /// Smooths some filtered snapshots from the last to the first. `later` is what the snapshots after them say,
    /// if there are any, and becomes what all of those say of the snapshot before.
    ///
    /// `work` is done on [`BATCH`] snapshots at once, and `visit` gets what it gives for each in turn.
    pub fn smooth<T: Send>(
        &self,
        steps: &[Step],
        later: &mut Option<Hindsight>,
        work: impl Fn(&Step, &Smoothed) -> T + Send + Sync,
        mut visit: impl FnMut(&Step, &Smoothed, T),
    ) {
        let mut smooth = |step: &Step| {
            let states = step.means.nrows();
            let mut said = later.take().unwrap_or_else(|| Hindsight {
                gradients: Matrix::zeros(states, self.columns()),
                information: Matrix::zeros(states, states),
            });
            let skew = step.frame.on_states(&self.tracks[step.frame.t].skew);
            add_scaled(said.gradients.col_as_slice_mut(0), -1.0, &skew);
            let smoothed = Smoothed::new(&step.update, &step.means, &step.surprises, said);
            *later = Some(step.update.carry_back(&smoothed.shocks, step.states_before));
            smoothed
        };
        for steps in steps.rchunks(BATCH) {
            let batch: Vec<_> = steps.iter().rev().map(|step| (step, smooth(step))).collect();
            let results = map_all(batch.len(), |k| work(batch[k].0, &batch[k].1));
            batch
                .iter()
                .zip(results)
                .for_each(|((step, smoothed), result)| visit(step, smoothed, result));
        }
    }
}

fn unsolvable(t: usize) -> Error {
    Error::no_solution(
        format!("the snapshot at position {t}"),
        "its readings are too far from any state of the grid, or too many of them are exact",
    )
}

/// A history that has been filtered, and can be smoothed.
pub(super) struct Pass {
    /// Each stretch with the knowledge before it.
    pub stretches: Vec<(Range<usize>, Knowledge)>,
    last: Vec<Step>,
}

impl Pass {
    /// Filters the history from some knowledge, and shows each stretch to `watch`.
    pub fn forward(
        setting: &Setting,
        mut knowledge: Knowledge,
        mut watch: impl FnMut(&[Step]) -> Result<()>,
    ) -> Result<Self> {
        let mut pass = Self { stretches: Vec::new(), last: Vec::new() };
        for stretch in setting.stretches() {
            pass.stretches.push((stretch.clone(), knowledge.clone()));
            pass.last.clear();
            pass.last = setting.filter(stretch, &mut knowledge)?;
            watch(&pass.last)?;
        }
        Ok(pass)
    }

    /// Smooths it, and returns for each stretch what the later ones say.
    pub fn backward<T: Send>(
        &mut self,
        setting: &Setting,
        work: impl Fn(&Step, &Smoothed) -> T + Send + Sync,
        mut visit: impl FnMut(&Step, &Smoothed, T),
    ) -> Result<Vec<Option<Hindsight>>> {
        let (mut later, mut said) = (None, Vec::new());
        for (stretch, before) in self.stretches.iter().rev() {
            let steps = match std::mem::take(&mut self.last) {
                steps if steps.is_empty() => {
                    setting.filter(stretch.clone(), &mut before.clone())?
                }
                steps => steps,
            };
            said.push(later.clone());
            setting.smooth(&steps, &mut later, &work, &mut visit);
        }
        said.reverse();
        Ok(said)
    }
}

impl Step {
    /// The estimate of the inputs, with those that are readings as they were read.
    pub fn inputs(&self, smoothed: &Smoothed) -> Vec<f64> {
        let mut inputs = self.frame.inputs.mean.clone();
        let states = smoothed.means.col_as_slice(0);
        self.frame
            .inputs
            .loadings
            .iter()
            .for_each(|&(input, state, factor)| inputs[input] += factor * states[state]);
        inputs
    }

    /// The track for the next pass, with the skew left out.
    pub fn track(&self, setting: &Setting, smoothed: &Smoothed) -> Track {
        let active = &setting.timeline.slices[self.frame.t].active;
        let (mut shocks, mut swell) =
            (Vec::with_capacity(active.len()), Vec::with_capacity(active.len()));
        for (state, passage) in self.update.passages.iter().enumerate() {
            let (gradient, information) = (
                smoothed.shocks.gradients[(state, 0)],
                smoothed.shocks.information[(state, state)],
            );
            let before = *setting.tracks[self.frame.t].swell.get(state).unwrap_or(&1.0);
            shocks.push(passage.variance * gradient);
            swell.push(setting.problem.processes[active[state]].tails.map_or(1.0, |tails| {
                likeliest_swell(
                    tails,
                    before,
                    passage.variance * information,
                    passage.variance * gradient * gradient,
                )
            }));
        }
        let states = smoothed.means.col_as_slice(0).to_vec();
        Track {
            inputs: self.inputs(smoothed),
            drives: self.frame.point.drives.clone(),
            expected: self.frame.inputs.mean.clone(),
            states,
            shocks,
            swell,
            skew: Vec::new(),
        }
    }

    /// The scores and their information for the inputs that are readings, in units of each one's sigma.
    pub fn direct_scores(&self, smoothed: &Smoothed) -> Vec<(f64, f64)> {
        let by_noise = self.frame.by_direct_noise();
        let informed =
            crate::learning::dense::product(by_noise.as_ref(), smoothed.information.as_ref());
        let scores = crate::learning::dense::product(
            by_noise.as_ref(),
            column(smoothed.scores.col_as_slice(0)),
        );
        let mut result: Vec<(f64, f64)> =
            scores.col_as_slice(0).iter().map(|&score| (score, 0.0)).collect();
        for row in 0..by_noise.ncols() {
            for (sum, (a, b)) in result
                .iter_mut()
                .zip(by_noise.col_as_slice(row).iter().zip(informed.col_as_slice(row)))
            {
                sum.1 += a * b;
            }
        }
        result
    }
}

/// One step of expectation-maximisation for the factor on the variance of a Student's t with `tails` degrees of
/// freedom. `seen` is the share of the shock's variance that the readings remove, and `square` its estimate's
/// square, both at the factor `before`.
fn likeliest_swell(tails: f64, before: f64, seen: f64, square: f64) -> f64 {
    (tails + before * (square + 1.0 - seen.clamp(0.0, 1.0))) / (tails + 1.0)
}
