//! Simulated histories with imperfect records, on which learning and load allocation are compared with the truth.

mod errors;
pub mod ieee34;
pub mod street;

use std::io::Write;

pub use errors::Errors;
use feederscope::{
    Estimate, Metering, Sensor,
    learning::{Finding, FindingKind},
    simulate::{self, Fault, History, Run},
    study::{Input, Summary},
};

use crate::{Result, terminal::with_flags};

pub struct Trial {
    /// What is simulated, in words.
    pub story: String,
    /// With the grid as it is filed.
    pub metering: Metering,
    pub run: Run,
    pub faults: Vec<Fault>,
}

/// The errors of one method.
#[derive(Clone, Default)]
pub struct Score {
    each_load: Vec<Errors>,
    pub loads: Errors,
    pub voltages: Errors,
}

impl Trial {
    fn new(
        story: String,
        metering: Metering,
        history: History,
        faults: Vec<Fault>,
    ) -> Result<Self> {
        let run = faults.iter().cloned().fold(history, History::fault).run()?;
        Ok(Self { story, metering, run, faults })
    }

    /// All that the estimator is given: the filed grid and the readings.
    pub fn input(&self) -> Input {
        Input::new(self.metering.grid(), self.run.snapshots.clone())
    }

    /// Scores the unmetered active loads and all voltages of some estimates, which together span the history.
    pub fn score(&self, estimates: &[Estimate]) -> Result<Score> {
        let unmetered: Vec<_> = self.metering.unmetered().collect();
        let voltages: Vec<_> = self.metering.grid().places().map(Sensor::voltage).collect();
        let mut score =
            Score { each_load: vec![Errors::default(); unmetered.len()], ..Score::default() };
        for (estimated, truth) in
            estimates.iter().flat_map(Estimate::snapshots).zip(&self.run.truth)
        {
            for voltage in &voltages {
                score.voltages.add(estimated.read(voltage)?, truth.read(voltage)?);
            }
            for (errors, place) in score.each_load.iter_mut().zip(&unmetered) {
                errors.add(estimated.load(&place.bus)?.p_kw, truth.load(&place.bus)?.p_kw);
            }
        }
        score.each_load.iter().for_each(|errors| score.loads.join(errors));
        Ok(score)
    }

    pub fn score_of_allocation(&self) -> Result<Score> {
        self.score(&simulate::load_allocation(&self.metering, &self.run.snapshots)?)
    }

    /// How many of the planted faults the findings name, a phase with its right letter.
    pub fn found(&self, findings: &[Finding]) -> usize {
        let names = |fault: &Fault, finding: &Finding| match (fault, finding.kind) {
            (Fault::Ratio(from, to, _), FindingKind::Ratio) => {
                finding.bus.as_ref() == Some(from) && finding.to_bus.as_ref() == Some(to)
            }
            (Fault::Phases(bus, order), FindingKind::Phase) => {
                let mut moves = feederscope::Phase::WYE.iter().zip(order);
                finding.bus.as_ref() == Some(bus)
                    && moves.any(|(filed, real)| {
                        finding.filed.to_string() == filed.to_string()
                            && finding.value.to_string() == real.to_string()
                    })
            }
            _ => false,
        };
        self.faults.iter().filter(|fault| findings.iter().any(|one| names(fault, one))).count()
    }

    /// What was learned, beside load allocation.
    pub fn report(&self, summary: &Summary, out: &mut dyn Write) -> Result {
        let learned = summary.learned().ok_or("nothing was learned")?;
        let (ours, usual) = (self.score(&[learned.estimate()])?, self.score_of_allocation()?);
        writeln!(out, "{} Neither method is told any of that.\n", self.story)?;
        writeln!(out, "{:33}{:-^25}  {:-^36}", "", " load allocation ", " learning ")?;
        writeln!(
            out,
            "{:21} {:>9} {:>10} {:>15} {:>10} {:>12} {:>13}",
            "",
            "true mean",
            "RMS error",
            "in 95 % band",
            "RMS error",
            "stated sigma",
            "in 95 % band"
        )?;
        let names = self.metering.unmetered().map(|place| format!("load at bus {place}, kW"));
        let each = names
            .zip(usual.each_load.iter().zip(&ours.each_load))
            .map(|(name, pair)| (name, pair, 1));
        let all = [
            ("all those loads, kW".into(), (&usual.loads, &ours.loads), 1),
            ("all voltages, pu".into(), (&usual.voltages, &ours.voltages), 4),
        ];
        for (name, (usual, ours), digits) in each.chain(all) {
            let (mean, error, covered) = (ours.true_mean(), usual.rmse(), usual.covered_percent());
            writeln!(
                out,
                "  {name:19} {mean:>9.digits$} {error:>10.digits$} {covered:>13.0} % {}",
                ours.cells(digits)
            )?;
        }
        writeln!(out, "\n{}", with_flags(summary))?;
        Ok(writeln!(
            out,
            "\nA fixed error is one draw, so the shares in the bands vary with --seed; `reproduce` pools many.\n\
             Add --report report.html for a page to look at, or see --help to estimate your own grid."
        )?)
    }
}
