//! One step of a Kalman filter, and one of the Bryson-Frazier smoother that runs back over it.
//!
//! A mean has several columns: the estimate, and its change along whichever directions of the constants the
//! caller follows. All share one covariance.

use super::{Frame, Setting};
use crate::learning::dense::{Matrix, add_gram, add_product, mirror, product, whitener};

/// What is known of the processes after some snapshot.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Knowledge {
    pub time_s: f64,
    pub active: Vec<usize>,
    pub covariance: Matrix,
    pub means: Matrix,
}

/// What the later snapshots say of the processes before some snapshot's readings: the gradient of their
/// log-likelihood by the predicted means, and its information matrix.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Hindsight {
    pub gradients: Matrix,
    pub information: Matrix,
}

/// How one process gets into a snapshot: `x = decay·x_before + shock`.
#[derive(Debug, Clone, Copy)]
pub(in crate::learning) struct Passage {
    /// Its position in the snapshot before, if it was there and remembers.
    pub from: Option<usize>,
    pub decay: f64,
    pub variance: f64,
    /// The derivatives of the decay and of the shock's logarithmic sigma by the logarithm of the memory.
    pub by_memory: [f64; 2],
}

/// The filter's work on one snapshot.
pub(in crate::learning) struct Update {
    pub passages: Vec<Passage>,
    /// The inverse Cholesky factor of the innovations' covariance, and the logarithm of that one's determinant.
    pub whitener: Matrix,
    pub log_determinant: f64,
    /// The whitened rows' change by the processes, and their covariance with them.
    pub whitened: Matrix,
    pub gain: Matrix,
    pub covariance: Matrix,
}

impl Knowledge {
    pub fn none(columns: usize) -> Self {
        Self {
            time_s: f64::NEG_INFINITY,
            active: Vec::new(),
            covariance: Matrix::zeros(0, 0),
            means: Matrix::zeros(0, columns),
        }
    }
}

impl Update {
    /// `None` if the covariance is not positive definite, as when a figure is not finite.
    pub fn new(setting: &Setting, frame: &Frame, before: &Knowledge) -> Option<Self> {
        let (slice, track) = (&setting.timeline.slices[frame.t], &setting.tracks[frame.t]);
        let passage = |(state, &index): (usize, &usize)| {
            let process = &setting.problem.processes[index];
            let whole = (2.0 * process.log_spread.at(setting.values)).exp()
                * track.swell.get(state).unwrap_or(&1.0);
            let Some((memory, from)) =
                process.log_memory_s.zip(before.active.binary_search(&index).ok())
            else {
                return Passage { from: None, decay: 0.0, variance: whole, by_memory: [0.0; 2] };
            };
            let memories = (slice.time_s - before.time_s) / memory.at(setting.values).exp();
            let (decay, fresh) = ((-memories).exp(), -(-2.0 * memories).exp_m1());
            Passage {
                from: Some(from),
                decay,
                variance: whole * fresh,
                by_memory: [decay * memories, -decay * decay * memories / fresh],
            }
        };
        let passages: Vec<Passage> = slice.active.iter().enumerate().map(passage).collect();
        let mut covariance =
            carry(&passages, &carry(&passages, &before.covariance).transpose().to_owned());
        passages
            .iter()
            .enumerate()
            .for_each(|(state, passage)| covariance[(state, state)] += passage.variance);

        let with_states = product(frame.by_states.transpose(), covariance.as_ref());
        let mut innovations = product(with_states.as_ref(), frame.by_states.as_ref());
        add_gram(&mut innovations, 1.0, frame.by_direct_noise().as_ref());
        frame.rows.iter().enumerate().for_each(|(k, row)| innovations[(k, k)] += row.variance);
        let (whitener, log_determinant) = whitener(&innovations)?;
        let gain = product(whitener.as_ref(), with_states.as_ref());
        add_product(&mut covariance, -1.0, gain.transpose(), gain.as_ref());
        mirror(&mut covariance);
        let whitened = product(whitener.as_ref(), frame.by_states.transpose());
        Some(Self { passages, whitener, log_determinant, whitened, gain, covariance })
    }

    /// The means before this snapshot's readings, from those after the last one's.
    pub fn predict(&self, means: &Matrix) -> Matrix {
        carry(&self.passages, means)
    }

    /// Moves predicted means by some innovations, given by rows, and returns what those left unexplained, whitened.
    pub fn absorb(&self, means: &mut Matrix, innovations: faer::MatRef<f64>) -> Matrix {
        let mut surprises = product(self.whitener.as_ref(), innovations);
        add_product(&mut surprises, -1.0, self.whitened.as_ref(), means.as_ref());
        add_product(means, 1.0, self.gain.transpose(), surprises.as_ref());
        surprises
    }

    /// What the later snapshots say of the `states` processes of the snapshot before this one.
    pub fn carry_back(&self, hindsight: &Hindsight, states: usize) -> Hindsight {
        let back = |matrix: &Matrix| {
            let mut result = Matrix::zeros(states, matrix.ncols());
            for column in 0..matrix.ncols() {
                let result = result.col_as_slice_mut(column);
                for (passage, value) in self.passages.iter().zip(matrix.col_as_slice(column)) {
                    passage.from.into_iter().for_each(|from| result[from] = passage.decay * value);
                }
            }
            result
        };
        Hindsight {
            gradients: back(&hindsight.gradients),
            information: back(&back(&hindsight.information).transpose().to_owned()),
        }
    }
}

fn carry(passages: &[Passage], matrix: &Matrix) -> Matrix {
    let mut result = Matrix::zeros(passages.len(), matrix.ncols());
    for column in 0..matrix.ncols() {
        let given = matrix.col_as_slice(column);
        for (entry, passage) in result.col_as_slice_mut(column).iter_mut().zip(passages) {
            passage.from.into_iter().for_each(|from| *entry = passage.decay * given[from]);
        }
    }
    result
}

/// One snapshot in the light of all.
pub(in crate::learning) struct Smoothed {
    pub means: Matrix,
    pub covariance: Matrix,
    /// The gradient of the whole log-likelihood by each row's predicted value, and its information matrix.
    pub scores: Matrix,
    pub information: Matrix,
    /// The covariance of those scores with the processes.
    pub coupling: Matrix,
    /// What the later snapshots say of its processes, and what they and this one say of its shocks.
    pub later: Hindsight,
    pub shocks: Hindsight,
}

impl Smoothed {
    /// From the filter's means and surprises, and what the later snapshots say.
    pub fn new(update: &Update, means: &Matrix, surprises: &Matrix, later: Hindsight) -> Self {
        let Update { whitener, whitened, gain, covariance: filtered, .. } = update;
        let mut means = means.clone();
        add_product(&mut means, 1.0, filtered.as_ref(), later.gradients.as_ref());
        let informed = product(later.information.as_ref(), filtered.as_ref());
        let mut covariance = filtered.clone();
        add_product(&mut covariance, -1.0, filtered.as_ref(), informed.as_ref());

        let mut scores = surprises.clone();
        add_product(&mut scores, -1.0, gain.as_ref(), later.gradients.as_ref());
        let weighted = product(gain.as_ref(), later.information.as_ref());
        let mut information = Matrix::identity(gain.nrows(), gain.nrows());
        add_product(&mut information, 1.0, weighted.as_ref(), gain.transpose());
        let mut coupling = gain.clone();
        add_product(&mut coupling, -1.0, gain.as_ref(), informed.as_ref());

        let mut shocks = later.clone();
        add_product(&mut shocks.gradients, 1.0, whitened.transpose(), scores.as_ref());
        let mut half = weighted.clone();
        add_product(&mut half, -1.0, information.as_ref(), whitened.as_ref());
        add_product(&mut shocks.information, -1.0, whitened.transpose(), half.as_ref());
        add_product(&mut shocks.information, -1.0, weighted.transpose(), whitened.as_ref());
        mirror(&mut shocks.information);

        let unwhiten = |matrix: &Matrix| product(whitener.transpose(), matrix.as_ref());
        let information = product(unwhiten(&information).as_ref(), whitener.as_ref());
        Self {
            means,
            covariance,
            scores: unwhiten(&scores),
            information,
            coupling: unwhiten(&coupling),
            later,
            shocks,
        }
    }
}
