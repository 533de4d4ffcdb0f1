//! Fits a history, and tries each way in which the records may be wrong in kind against the same likelihood.
//!
//! In each round a *screen* weighs all candidates together in the quadratic form about the present fit, and picks
//! the likeliest. The history is fitted again with each of a few such sets, and the one that gains the most
//! evidence beyond what its rarity costs is kept. Readings are rejected only against the model that remains.

mod candidate;
mod clocks;
mod constants;
mod customers;
mod form;
mod hypothesis;
mod phases;
mod rejection;
mod report;
mod screen;
mod switches;
mod target;
mod topology;
mod trial;
mod wander;

use std::{collections::BTreeSet, sync::Arc};

use self::{
    candidate::{Case, Family},
    hypothesis::Hypothesis,
    screen::{Screen, Verdict},
};
use super::{
    Finding, Model,
    filter::Knowledge,
    fit::{Fit, Noise, Start, Watch},
    history::History,
    posterior::{Outcome, Posterior, Solved, directions},
    problem::{Problem, Records, Timeline},
};
use crate::{
    error::Result,
    estimator::{Estimate, Rejection},
    metering::{Site, Snapshot},
};

/// The passes of a fit that is only screened, and of the last one.
const TRIAL_PASSES: usize = 16;
const MOST_PASSES: usize = 40;

#[derive(Clone, Copy)]
pub(super) struct Question<'a> {
    pub records: &'a Records,
    pub snapshots: &'a [Snapshot],
    pub earlier: Option<&'a Model>,
    pub unknown_phases: &'a [Site],
    pub rejects: bool,
}

pub(super) struct Audit<'a, 'b> {
    question: Question<'a>,
    /// As filed, less the rejected readings.
    history: History,
    rejected: Vec<Rejection>,
    hypothesis: Hypothesis,
    /// What candidates say, and subjects, that have been tried in vain.
    refused: BTreeSet<String>,
    watch: &'a mut Watch<'b>,
    passes: usize,
}

impl<'a, 'b> Audit<'a, 'b> {
    pub fn new(question: Question<'a>, history: History, watch: &'a mut Watch<'b>) -> Self {
        let Question { records, earlier, .. } = question;
        let hypothesis = Hypothesis {
            corrections: earlier.map(|model| model.corrections().clone()).unwrap_or_default(),
            toggled: vec![
                earlier.map(|model| model.toggles(&records.grid)).unwrap_or_default();
                history.moments.len()
            ],
        };
        Self {
            question,
            history,
            rejected: Vec::new(),
            hypothesis,
            refused: BTreeSet::new(),
            watch,
            passes: 0,
        }
    }

    pub fn run(mut self) -> Result<(Model, Estimate, Vec<Finding>)> {
        let (Question { records, earlier, .. }, whole) = (self.question, self.history.clone());
        let first = self.fit(&self.hypothesis.clone(), Start::Priors, TRIAL_PASSES)?;
        let first = self.reject(first, rejection::GROSS)?;
        let (mut fit, verdict, is_corrected) = self.correct(first)?;
        if is_corrected && !self.rejected.is_empty() {
            (self.history, self.rejected) = (whole, Vec::new());
            fit = self.refit(&fit, TRIAL_PASSES)?;
        }
        fit = self.reject(fit, 1.0)?;
        if !fit.is_converged {
            fit = self.refit(&fit, MOST_PASSES)?;
        }

        report::revise_notes(&mut self.hypothesis.corrections, &verdict);
        let mut findings = report::of_records(&self.case(&fit), &fit, &verdict);
        let corrections = &self.hypothesis.corrections;
        let (model, belief) = (Model::new(records, corrections, &fit, earlier), fit.belief);
        let outcome = Outcome::new(
            &corrections.history(&self.history),
            self.rejected,
            self.passes,
            fit.is_converged,
        );
        let directions = Arc::new(directions(&belief));
        let start = Knowledge::none(1 + directions.ncols());
        let solved = Solved {
            problem: fit.problem,
            timeline: fit.timeline,
            state: fit.state,
            circuits: Arc::new(fit.circuits),
            directions,
        };
        let posterior = Arc::new(Posterior::new(solved, start, self.watch)?);
        findings.extend(report::of_customers(corrections, &belief, &posterior));
        findings.sort_by(|one, other| other.effect.total_cmp(&one.effect));
        Ok((model, posterior.estimate(0, outcome)?, findings))
    }

    /// `start` is given the meters' noise as it is known beforehand.
    fn fit<'c>(
        &mut self,
        hypothesis: &Hypothesis,
        start: impl FnOnce(Noise) -> Start<'c>,
        passes: usize,
    ) -> Result<Fit> {
        let (Question { records, earlier, .. }, corrections) =
            (self.question, &hypothesis.corrections);
        let history = corrections.history(&self.history);
        let problem = Problem::new(
            records,
            corrections,
            &history,
            earlier.map(|model| model.earlier(false)),
        )?;
        let timeline = Timeline::new(&problem, &history, |t| &hypothesis.toggled[t], None);
        let stated =
            || Noise { channels: vec![0.0; problem.channels.len()], classes: Default::default() };
        let start = start(earlier.map_or_else(stated, |model| model.noise(&problem)));
        let fit = Fit::new(problem, timeline, start, passes, self.watch)?;
        self.passes += fit.passes;
        Ok(fit)
    }

    fn refit(&mut self, near: &Fit, passes: usize) -> Result<Fit> {
        self.fit(&self.hypothesis.clone(), |_| Start::Near(near), passes)
    }

    fn case<'c>(&'c self, fit: &'c Fit) -> Case<'c> {
        Case {
            setting: fit.setting(),
            gradient: &fit.gradient,
            hypothesis: &self.hypothesis,
            history: &self.history,
            unknown_phases: self.question.unknown_phases,
        }
    }

    fn screen(&mut self, fit: &Fit) -> Result<Verdict> {
        let case = Case {
            setting: fit.setting(),
            gradient: &fit.gradient,
            hypothesis: &self.hypothesis,
            history: &self.history,
            unknown_phases: self.question.unknown_phases,
        };
        let families: Vec<Box<dyn Family>> = vec![
            Box::new(phases::Phases::new(case)?),
            Box::new(switches::Switches::new(&case, self.watch)?),
            Box::new(clocks::Clocks::new(case)),
            Box::new(customers::Customers::new(case)),
            Box::new(constants::Constants::new(case)),
        ];
        Ok(Screen::new(case.setting, families, self.watch)?.verdict(&case, &self.refused))
    }
}
