//! The likelihood of a history, and the information matrix of the constants, from the filter's innovations.
//!
//! The constants form a border of the block tridiagonal system over time. Following the filter's means along each
//! of them eliminates the processes, which leaves the Schur complement as a sum of squares.

use crate::learning::{
    dense::{Matrix, add_gram, add_product, column, dot, map_all},
    filter::{Frame, Setting, Step},
};

/// The whitened rows that are gathered before they are multiplied, for the speed of a long product.
const GATHERED_ROWS: usize = 256;
/// The snapshots whose derivatives are held at a time.
const HELD_SNAPSHOTS: usize = 16;

/// Fills in the rows' change by some further constants, which follow the problem's own.
pub(in crate::learning) type Probes<'a> = (usize, &'a (dyn Fn(&Frame, &mut Matrix) + Sync));

pub(in crate::learning) struct Information {
    pub log_likelihood: f64,
    /// The snapshots whose powers are far beyond what the grid can carry.
    pub overloaded: usize,
    /// Those that it cannot quite carry, with them.
    pub strained: usize,
    /// The lower triangle of Gauss and Newton's matrix, and the gradient that goes with it.
    pub matrix: Matrix,
    pub gradient: Matrix,
    /// The filter's means without the skew, and their change by each constant.
    means: Matrix,
    changes: Matrix,
}

impl Information {
    pub fn new(constants: usize) -> Self {
        Self {
            log_likelihood: 0.0,
            overloaded: 0,
            strained: 0,
            matrix: Matrix::zeros(constants, constants),
            gradient: Matrix::zeros(constants, 1),
            means: Matrix::zeros(0, 1),
            changes: Matrix::zeros(0, constants),
        }
    }

    /// Adds the next snapshots. With no constants it only adds up the likelihood.
    pub fn add(&mut self, setting: &Setting, steps: &[Step], probes: Option<Probes>) {
        let constants = self.matrix.nrows();
        let mut gathered = Matrix::zeros(
            GATHERED_ROWS + steps.iter().map(|step| step.frame.rows.len()).max().unwrap_or(0),
            constants,
        );
        let mut filled = 0;
        for steps in steps.chunks(HELD_SNAPSHOTS) {
            let derivatives = map_all(if constants == 0 { 0 } else { steps.len() }, |k| {
                let mut by_constants =
                    steps[k].frame.by_constants(setting, probes.map_or(0, |probes| probes.0));
                probes.into_iter().for_each(|(_, fill)| fill(&steps[k].frame, &mut by_constants));
                by_constants
            });
            for (k, Step { frame, update, .. }) in steps.iter().enumerate() {
                self.strained += usize::from(frame.point.is_strained);
                self.overloaded += usize::from(frame.is_overloaded());
                self.means = update.predict(&self.means);
                let surprises = update.absorb(&mut self.means, column(&frame.innovations));
                self.log_likelihood -= (update.log_determinant
                    + dot(surprises.col_as_slice(0), surprises.col_as_slice(0)))
                    / 2.0;
                let Some(by_constants) = derivatives.get(k) else { continue };

                // The columns are those of the innovations' fall, so the changes are those of minus the means.
                self.changes = update.predict(&self.changes);
                let (track, before) = (
                    &setting.tracks[frame.t],
                    frame.t.checked_sub(1).map(|t| &setting.tracks[t].states),
                );
                for (state, (passage, shock)) in
                    update.passages.iter().zip(&track.shocks).enumerate()
                {
                    let process =
                        &setting.problem.processes[setting.timeline.slices[frame.t].active[state]];
                    process
                        .log_spread
                        .free()
                        .into_iter()
                        .for_each(|constant| self.changes[(state, constant)] -= shock);
                    if let Some((constant, from)) =
                        process.log_memory_s.and_then(|memory| memory.free()).zip(passage.from)
                    {
                        let earlier = before.and_then(|states| states.get(from)).unwrap_or(&0.0);
                        self.changes[(state, constant)] -=
                            passage.by_memory[0] * earlier + passage.by_memory[1] * shock;
                    }
                }
                let rows = update.absorb(&mut self.changes, by_constants.transpose());
                add_product(&mut self.gradient, 1.0, rows.transpose(), surprises.as_ref());
                gathered.subrows_mut(filled, rows.nrows()).copy_from(&rows);
                filled += rows.nrows();
                if filled >= GATHERED_ROWS {
                    add_gram(&mut self.matrix, gathered.subrows(0, std::mem::take(&mut filled)));
                }
            }
        }
        add_gram(&mut self.matrix, gathered.subrows(0, filled));
    }
}
