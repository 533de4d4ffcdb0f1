//! The likelihood of a history, and the information matrix of the constants, from the filter's innovations.
//!
//! The constants form a border of the block tridiagonal system over time. Following the filter's means along each
//! of them eliminates the processes, which leaves the Schur complement as a sum of squares.

use crate::learning::{
    dense::{BLOCK, Matrix, add_gram, add_product, column, column_blocks, dot, for_all, map_all},
    filter::{Frame, Setting, Step},
    problem::Parameter,
};

/// The snapshots whose derivatives are held at a time.
const HELD_SNAPSHOTS: usize = 16;

/// Fills in the rows' change by some further constants, which follow the problem's own.
pub(in crate::learning) type Probes<'a> = (usize, &'a (dyn Fn(&Frame, &mut Matrix) + Sync));

/// All of it has the timeline's weight.
pub(in crate::learning) struct Information {
    pub log_likelihood: f64,
    /// The snapshots whose powers are far beyond what the grid can carry.
    pub overloaded: usize,
    /// Those that it cannot quite carry, with them.
    pub strained: usize,
    /// The lower triangle of Gauss and Newton's matrix, and the gradient that goes with it.
    pub matrix: Matrix,
    pub gradient: Matrix,
    /// The filter's means without the skew, and their change by each constant, in blocks of columns.
    means: Matrix,
    changes: Vec<Matrix>,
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
            changes: (0..constants)
                .step_by(BLOCK)
                .map(|first| Matrix::zeros(0, BLOCK.min(constants - first)))
                .collect(),
        }
    }

    /// Adds the next snapshots. With no constants it only adds up the likelihood.
    pub fn add(&mut self, setting: &Setting, steps: &[Step], probes: Option<Probes>) {
        let weight = setting.timeline.weight;
        for steps in steps.chunks(HELD_SNAPSHOTS) {
            let mut surprises = Vec::new();
            for Step { frame, update, .. } in steps {
                self.overloaded += usize::from(frame.is_overloaded());
                self.strained += usize::from(frame.point.is_strained);
                self.means = update.predict(&self.means);
                let own = update.absorb(&mut self.means, column(&frame.innovations));
                let own = own.col_as_slice(0);
                self.log_likelihood -= weight * (update.log_determinant + dot(own, own)) / 2.0;
                surprises.extend_from_slice(own);
            }
            if self.changes.is_empty() {
                continue;
            }
            let derivatives = map_all(steps.len(), |k| {
                let further = probes.map_or(0, |probes| probes.0);
                let mut by_constants = steps[k].frame.by_constants(setting, further);
                probes.into_iter().for_each(|(_, fill)| fill(&steps[k].frame, &mut by_constants));
                by_constants
            });
            let mut rows = Matrix::zeros(surprises.len(), self.matrix.nrows());
            let blocks = column_blocks(&mut rows, BLOCK).into_iter().zip(&mut self.changes);
            for_all(blocks.collect(), |((first, mut rows), changes)| {
                let mut filled = 0;
                for (step, by_constants) in steps.iter().zip(&derivatives) {
                    *changes = predicted(setting, step, changes, first);
                    let own = by_constants.subrows(first, changes.ncols());
                    let own = step.update.absorb(changes, own.transpose());
                    rows.as_mut().subrows_mut(filled, own.nrows()).copy_from(&own);
                    filled += own.nrows();
                }
            });
            add_product(&mut self.gradient, weight, rows.transpose(), column(&surprises));
            add_gram(&mut self.matrix, weight, rows.as_ref());
        }
    }
}

/// The changes along the constants from `first` on, carried into a snapshot. The columns are those of the
/// innovations' fall, so the changes are those of minus the means.
fn predicted(
    setting: &Setting,
    Step { frame, update, .. }: &Step,
    changes: &Matrix,
    first: usize,
) -> Matrix {
    let (mut changes, active) = (update.predict(changes), &setting.timeline.slices[frame.t].active);
    let (count, before) =
        (changes.ncols(), frame.t.checked_sub(1).map(|t| &setting.tracks[t].states));
    let own = |parameter: Parameter| parameter.free()?.checked_sub(first).filter(|k| *k < count);
    for (state, (passage, shock)) in
        update.passages.iter().zip(&setting.tracks[frame.t].shocks).enumerate()
    {
        let process = &setting.problem.processes[active[state]];
        own(process.log_spread).into_iter().for_each(|k| changes[(state, k)] -= shock);
        if let Some((k, from)) = process.log_memory_s.and_then(own).zip(passage.from) {
            let earlier = before.and_then(|states| states.get(from)).unwrap_or(&0.0);
            changes[(state, k)] -= passage.by_memory[0] * earlier + passage.by_memory[1] * shock;
        }
    }
    changes
}
