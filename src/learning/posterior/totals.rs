//! The covariance of sums over time, which the filter carries along as further states.

use super::spread::along_directions;
use crate::learning::{
    dense::{Matrix, add_product, product},
    filter::{Setting, Step},
};

pub(super) struct Totals {
    covariance: Matrix,
    with_states: Matrix,
    /// Their change along each direction of the constants.
    moved: Matrix,
}

impl Totals {
    pub fn new(setting: &Setting, count: usize, states: usize) -> Self {
        Self {
            covariance: Matrix::zeros(count, count),
            with_states: Matrix::zeros(states, count),
            moved: Matrix::zeros(count, setting.columns() - 1),
        }
    }

    /// Takes in the next snapshot, which adds to each total by a column of gradients by the inputs and adjustments.
    pub fn add(&mut self, setting: &Setting, step: &Step, gradients: &Matrix) {
        let (Step { frame, update, .. }, count) = (step, gradients.ncols());
        let mut by_states = Matrix::zeros(step.means.nrows(), count);
        (0..count).for_each(|k| {
            by_states
                .col_as_slice_mut(k)
                .copy_from_slice(&frame.on_states(gradients.col_as_slice(k)))
        });
        let by_noise = Matrix::from_fn(frame.inputs.direct.len(), count, |k, total| {
            gradients[(frame.inputs.direct[k].0, total)] * frame.direct_variances[k].sqrt()
        });
        let earlier = update.predict(&self.with_states);
        let mut with_rows = product(update.whitened.as_ref(), earlier.as_ref());
        add_product(
            &mut with_rows,
            1.0,
            update.whitener.as_ref(),
            product(frame.by_direct_noise().transpose(), by_noise.as_ref()).as_ref(),
        );

        // What was there before and the meters' noise are updated by the readings. The processes come in updated.
        self.with_states = earlier;
        add_product(&mut self.with_states, -1.0, update.gain.transpose(), with_rows.as_ref());
        add_product(&mut self.covariance, 1.0, by_noise.transpose(), by_noise.as_ref());
        add_product(&mut self.covariance, -1.0, with_rows.transpose(), with_rows.as_ref());
        add_product(&mut self.covariance, 1.0, self.with_states.transpose(), by_states.as_ref());
        add_product(&mut self.with_states, 1.0, update.covariance.as_ref(), by_states.as_ref());
        add_product(&mut self.covariance, 1.0, by_states.transpose(), self.with_states.as_ref());

        let directions = self.moved.ncols();
        add_product(
            &mut self.moved,
            1.0,
            gradients.transpose(),
            along_directions(setting, step, &frame.point.inputs).as_ref(),
        );
        add_product(&mut self.moved, 1.0, by_states.transpose(), step.means.subcols(1, directions));
        add_product(
            &mut self.moved,
            1.0,
            with_rows.transpose(),
            step.surprises.subcols(1, directions),
        );
    }

    pub fn covariance(mut self) -> Matrix {
        add_product(&mut self.covariance, 1.0, self.moved.as_ref(), self.moved.transpose());
        self.covariance
    }
}
