//! The search for other states that fit a window's readings as well as its estimate does.

use std::fmt;

use super::summary::name;
use crate::{
    error::Result,
    estimator::CoupledEstimator,
    metering::{Metering, Snapshot},
};

/// The random starts for each window: enough for a small feeder, and each costs about one solve.
const ATTEMPTS: usize = 40;

/// What the search found over a run. It prints as a count, and each solution's unmetered loads.
#[derive(Debug, Clone, Default)]
pub(super) struct SecondSolutions {
    searched: usize,
    found: usize,
    lines: Vec<String>,
}

impl SecondSolutions {
    pub fn search(
        &mut self,
        estimator: &CoupledEstimator,
        metering: &Metering,
        window: &[Snapshot],
    ) -> Result<()> {
        // The search uses all the readings, so it can fail where rejecting some gave an estimate.
        let others = match estimator.other_solutions(window, ATTEMPTS) {
            Ok(others) => others,
            Err(error) => {
                self.lines.push(format!("not searched at {}: {error}", name(window)));
                return Ok(());
            }
        };
        self.searched += 1;
        self.found += others.len();
        for (number, other) in (2..).zip(&others) {
            self.lines.push(format!("solution {number} at {}, with the mean loads", name(window)));
            for place in metering.unmetered() {
                self.lines.push(format!("  bus {place}: {}", other.load(&place)?));
            }
        }
        Ok(())
    }
}

impl fmt::Display for SecondSolutions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { searched, found, lines } = self;
        let plural = if *searched == 1 { "" } else { "s" };
        write!(
            f,
            "second solutions: {found} found in {searched} window{plural}, from {ATTEMPTS} starts each"
        )?;
        lines.iter().try_for_each(|line| write!(f, "\n{line}"))
    }
}
