//! How much each offer would lower the target's total variance, from one factorisation.
//!
//! The factor writes any quantity as a combination of independent errors of unit variance. With `A` the
//! target's rows in those terms, `B` an offer's and `R` its own variances, the gain is
//! `‖A·Bᵀ·(B·Bᵀ + R)^(−1/2)‖²`. Orthonormalising the rows of `[B, √R]` gives it without forming `B·Bᵀ`, in which
//! the small differences between the snapshots would drown.

use crate::{
    jacobian::{constants::meter_key, equations::ignore},
    metering::{Accuracy, meter::Meter},
    solvers::posterior::Posterior,
};

/// A row that keeps less than this share of its length, once the earlier ones are taken out, is rounding.
const LEAST_NEW_SHARE: f64 = 1e-11;

/// What one entry of a row costs to work out from the factor, in multiplications.
const WORK_PER_ENTRY: usize = 150;

/// The position of an error that the offer in hand does not depend on.
const UNUSED: u32 = u32::MAX;

pub(super) struct Gains<'a> {
    posterior: &'a Posterior,
    accuracy: &'a Accuracy,
    /// Whether the broad priors are widened, which is close to having none.
    widened: bool,
    /// For each independent error, the target's rows that depend on it, and how much.
    dependants: Vec<Vec<(u32, f64)>>,
    target_rows: usize,
    /// For each independent error, its position in the rows of the offer in hand.
    position: Vec<u32>,
    /// Roughly the multiplications so far.
    pub work: usize,
}

impl<'a> Gains<'a> {
    pub fn new(
        posterior: &'a Posterior,
        target: &[Meter],
        accuracy: &'a Accuracy,
        widened: bool,
    ) -> Self {
        let columns = posterior.linear(widened).system.columns;
        let mut gains = Self {
            posterior,
            accuracy,
            widened,
            dependants: vec![Vec::new(); columns],
            target_rows: 0,
            position: vec![UNUSED; columns],
            work: 0,
        };
        for (snapshot, meter) in gains.readings(target) {
            for (error, share) in gains.row(snapshot, meter) {
                gains.dependants[error as usize].push((gains.target_rows as u32, share));
            }
            gains.target_rows += 1;
        }
        gains
    }

    fn readings<'m>(
        &self,
        meters: &'m [Meter],
    ) -> impl Iterator<Item = (usize, &'m Meter)> + use<'m> {
        let snapshots = 0..self.posterior.window.snapshots;
        snapshots.flat_map(move |snapshot| meters.iter().map(move |meter| (snapshot, meter)))
    }

    fn row(&mut self, snapshot: usize, meter: &Meter) -> Vec<(u32, f64)> {
        let gradient = self.posterior.gradient(snapshot..snapshot + 1, std::slice::from_ref(meter));
        let row = self.posterior.linear(self.widened).factor.decorrelate(&gradient);
        self.work += WORK_PER_ENTRY * (row.len() + 1);
        row
    }

    /// The sigma, in pu, that a meter's reading would have, and how far the meter's fixed error moves it.
    fn errors(&self, snapshot: usize, meter: &Meter) -> (f64, f64) {
        let Posterior { grid, window, state, floor, .. } = self.posterior;
        let value = window.equations(grid.network(), state, snapshot).read(meter, &mut ignore);
        let scale = meter.scale(grid);
        let sigma = self.accuracy.sigma(meter.quantity, value * scale) / scale;
        let fixed = window
            .constants
            .as_ref()
            .map(|all| all.tolerances().of_reading(meter.quantity, value, sigma));
        (sigma.max(*floor), fixed.unwrap_or(0.0))
    }

    /// The fall of the total variance if these meters were read in each snapshot.
    pub fn of(&mut self, meters: &[Meter]) -> f64 {
        let rows: Vec<_> = (self.readings(meters))
            .map(|(snapshot, meter)| (self.row(snapshot, meter), self.errors(snapshot, meter)))
            .collect();
        let mut errors = Vec::new();
        for &(error, _) in rows.iter().flat_map(|(row, _)| row) {
            if self.position[error as usize] == UNUSED {
                self.position[error as usize] = errors.len() as u32;
                errors.push(error as usize);
            }
        }

        let mut basis: Vec<Vec<f64>> = Vec::new();
        for (index, (entries, (sigma, fixed))) in rows.iter().enumerate() {
            let mut row = vec![0.0; errors.len() + rows.len() + meters.len()];
            entries.iter().for_each(|&(e, share)| row[self.position[e as usize] as usize] = share);
            row[errors.len() + index] = *sigma;
            let own = meter_key(&meters[index % meters.len()]);
            let first = meters.iter().position(|meter| meter_key(meter) == own).unwrap_or(0);
            row[errors.len() + rows.len() + first] = *fixed;
            let length = dot(&row, &row).sqrt();
            // The second round of Gram and Schmidt's method removes what rounding left in the first.
            for earlier in basis.iter().chain(&basis) {
                let overlap = dot(earlier, &row);
                row.iter_mut().zip(earlier).for_each(|(entry, other)| *entry -= overlap * other);
            }
            self.work += 4 * basis.len() * row.len();
            let left = dot(&row, &row).sqrt();
            if left > LEAST_NEW_SHARE * length {
                row.iter_mut().for_each(|entry| *entry /= left);
                basis.push(row);
            }
        }

        errors.iter().for_each(|&error| self.position[error] = UNUSED);
        let (mut gain, mut explained) = (0.0, vec![0.0; self.target_rows]);
        for row in &basis {
            explained.fill(0.0);
            for (&error, &weight) in errors.iter().zip(row).filter(|(_, weight)| **weight != 0.0) {
                let dependants = &self.dependants[error];
                dependants.iter().for_each(|&(k, share)| explained[k as usize] += weight * share);
                self.work += dependants.len();
            }
            gain += dot(&explained, &explained);
            self.work += explained.len();
        }
        if gain.is_finite() { gain } else { 0.0 }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
