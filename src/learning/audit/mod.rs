//! Fits a history, and tries each way in which the records may be wrong in kind against the same likelihood.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::{
    Finding, Model,
    circuit::Toggle,
    corrections::Corrections,
    filter::Knowledge,
    fit::{Fit, Noise, Start, Watch},
    history::History,
    posterior::{Outcome, Posterior, Solved, directions, suspects},
    problem::{Problem, Records, Timeline},
};
use crate::{
    error::Result,
    estimator::{Estimate, Rejection},
    metering::{Site, Snapshot},
};

/// The passes of the last fit.
const MOST_PASSES: usize = 40;

pub(super) struct Question<'a> {
    pub records: &'a Records,
    pub snapshots: &'a [Snapshot],
    pub earlier: Option<&'a Model>,
    pub unknown_phases: &'a [Site],
    pub rejects: bool,
}

/// One account of how the records are wrong.
#[derive(Debug, Clone)]
struct Hypothesis {
    corrections: Corrections,
    /// For each snapshot, what is not in its filed state.
    toggled: Vec<Vec<Toggle>>,
}

pub(super) struct Audit<'a, 'b> {
    question: Question<'a>,
    /// As filed, less the rejected readings.
    history: History,
    rejected: Vec<Rejection>,
    watch: &'a mut Watch<'b>,
    passes: usize,
}

impl<'a, 'b> Audit<'a, 'b> {
    pub fn new(question: Question<'a>, history: History, watch: &'a mut Watch<'b>) -> Self {
        Self { question, history, rejected: Vec::new(), watch, passes: 0 }
    }

    fn fit(&mut self, hypothesis: &Hypothesis, near: Option<&Fit>, passes: usize) -> Result<Fit> {
        let (earlier, history) =
            (self.question.earlier, hypothesis.corrections.history(&self.history));
        let problem = Problem::new(
            self.question.records,
            &hypothesis.corrections,
            &history,
            earlier.map(|model| model.earlier(false)),
        )?;
        let timeline = Timeline::new(&problem, &history, |t| &hypothesis.toggled[t], None);
        let stated =
            || Noise { channels: vec![0.0; problem.channels.len()], classes: Default::default() };
        let start = near.map_or_else(
            || Start::Priors(earlier.map_or_else(stated, |model| model.noise(&problem))),
            Start::Near,
        );
        let fit = Fit::new(problem, timeline, start, passes, self.watch)?;
        self.passes += fit.passes;
        Ok(fit)
    }

    pub fn run(mut self) -> Result<(Model, Estimate, Vec<Finding>)> {
        let Question { records, earlier, .. } = self.question;
        let hypothesis = Hypothesis {
            corrections: earlier.map(|model| model.corrections().clone()).unwrap_or_default(),
            toggled: vec![
                earlier.map(|model| model.toggles(&records.grid)).unwrap_or_default();
                self.history.moments.len()
            ],
        };
        let fit = self.fit(&hypothesis, None, MOST_PASSES)?;
        let model = Model::new(records, &hypothesis.corrections, &fit, earlier);
        let outcome = Outcome::new(
            &hypothesis.corrections.history(&self.history),
            self.rejected,
            self.passes,
            fit.is_converged,
        );
        let directions = Arc::new(directions(&fit.belief));
        let start = Knowledge::none(1 + directions.ncols());
        let solved = Solved {
            problem: fit.problem,
            timeline: fit.timeline,
            state: fit.state,
            circuits: Arc::new(fit.circuits),
            directions,
        };
        let posterior = Arc::new(Posterior::new(solved, start, self.watch)?);
        Ok((model, posterior.estimate(0, outcome)?, Vec::new()))
    }
}
