//! Leaves out the readings that the calibrated model contradicts.

use rustc_hash::FxHashSet;

use super::{Audit, TRIAL_PASSES};
use crate::{
    error::Result,
    learning::{
        filter::{Knowledge, Setting},
        fit::Fit,
        posterior::{directions, suspects},
    },
};

/// The multiple of the threshold beyond which a reading is left out before the records are judged, so that it
/// cannot pass for a fault of theirs.
pub(super) const GROSS: f64 = 2.0;
/// A history without bad readings loses one with about this chance, and no threshold is below the second figure.
const FALSE_ALARM: (f64, f64) = (0.05, 4.0);
const MOST_ROUNDS: usize = 6;

impl Audit<'_, '_> {
    /// The fit without the readings beyond a multiple of the threshold, if rejection is asked for.
    pub(super) fn reject(&mut self, mut fit: Fit, multiple: f64) -> Result<Fit> {
        for _ in 0..if self.question.rejects { MOST_ROUNDS } else { 0 } {
            let readings: usize =
                fit.timeline.slices.iter().map(|slice| slice.readings.len()).sum();
            let threshold =
                multiple * (2.0 * (readings as f64 / FALSE_ALARM.0).ln()).sqrt().max(FALSE_ALARM.1);
            let directions = directions(&fit.belief);
            let setting = Setting { directions: Some(&directions), ..fit.setting() };
            let found = suspects(&setting, Knowledge::none(setting.columns()), threshold)?;
            (self.watch)(fit.timeline.slices.len())?;
            if found.is_empty() {
                break;
            }
            let mut origins = FxHashSet::default();
            for (origin, rejection) in
                found.iter().map(|suspect| suspect.rejection(&setting, self.question.snapshots))
            {
                self.rejected.extend(origins.insert(origin).then_some(rejection));
            }
            self.history.remove(&origins);
            fit = self.refit(&fit, TRIAL_PASSES)?;
        }
        Ok(fit)
    }
}
