//! Fits the history again with what a screen has picked, and keeps what gains the most evidence.

use super::{
    Audit, TRIAL_PASSES,
    hypothesis::{Change, Hypothesis},
    screen::{Pick, Verdict, note},
};
use crate::{
    error::{Error, Result},
    learning::fit::Fit,
};

/// No further round starts after so many passes over the history.
const MOST_PASSES: usize = 400;
/// The screen is no guide any more when all its picks have failed in so many rounds in a row.
const MOST_REFUSALS: usize = 2;

/// A trial is spared once another has gained this multiple of what the screen promises for it.
const OUT_OF_REACH: f64 = 10.0;

/// A history that has been fitted with some picks.
struct Tried {
    hypothesis: Hypothesis,
    fit: Fit,
    /// The logarithm of the odds for the picks, with their prior.
    odds: f64,
    /// The corrections that the fit has shown to be idle, and that the hypothesis no longer has.
    pruned: Vec<String>,
}

impl Audit<'_, '_> {
    /// The fit with all that is found, the screen of that fit, and whether anything was found.
    pub(super) fn correct(&mut self, mut fit: Fit) -> Result<(Fit, Verdict, bool)> {
        let (mut verdict, mut refusals, mut is_corrected) = (self.screen(&fit)?, 0, false);
        while self.passes < MOST_PASSES {
            if verdict.trials.is_empty() || refusals == MOST_REFUSALS {
                break;
            }
            let (mut best, mut all_odds): (Option<(Tried, &[Pick])>, _) = (None, Vec::new());
            for picks in &verdict.trials {
                let promised: f64 = picks.iter().map(|pick| pick.odds.max(pick.cost)).sum();
                if best.as_ref().is_some_and(|best| best.0.odds > OUT_OF_REACH * promised.max(1.0))
                {
                    continue;
                }
                let tried = self.attempt(&fit, picks)?;
                match &tried {
                    // A rival has the benefit of what its fit has not yet reached.
                    Some(tried) => all_odds.push((
                        &picks[0].says,
                        tried.odds + tried.fit.promised.min(tried.odds.abs()),
                    )),
                    None => {
                        all_odds.push((&picks[0].says, f64::NEG_INFINITY));
                        self.refused.insert(picks[0].says.clone());
                    }
                }
                let least = best.as_ref().map_or(0.0, |best| best.0.odds);
                best = tried
                    .filter(|tried| tried.odds > least)
                    .map(|tried| (tried, &picks[..]))
                    .or(best);
            }
            match best {
                Some((tried, picks)) => {
                    (fit, refusals, is_corrected) = (self.adopt(tried, picks, &all_odds)?, 0, true)
                }
                None => {
                    self.refused.extend(all_odds.into_iter().map(|(says, _)| says.clone()));
                    refusals += 1;
                }
            }
            verdict = self.screen(&fit)?;
        }
        Ok((fit, verdict, is_corrected))
    }

    /// It starts afresh, as the present fit has bent itself to the fault. `None` if the picks come to nothing.
    fn attempt(&mut self, present: &Fit, picks: &[Pick]) -> Result<Option<Tried>> {
        let mut hypothesis = self.hypothesis.clone();
        picks.iter().for_each(|pick| hypothesis.apply(&pick.change));
        let fit = match self.fit(&hypothesis, None, TRIAL_PASSES) {
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            // A wrong pick may lead to a grid that cannot be solved.
            Err(_) => return Ok(None),
            Ok(fit) => fit,
        };
        let cost: f64 = picks.iter().map(|pick| pick.cost - stretch(&fit, &pick.change)).sum();
        let inherited =
            self.question.earlier.map(|model| model.corrections().clone()).unwrap_or_default();
        let (pruned, odds) =
            (hypothesis.prune(&fit, &inherited), fit.evidence - cost - present.evidence);
        let is_idle =
            picks.iter().flat_map(|pick| &pick.subjects).all(|subject| pruned.contains(subject));
        let is_same = hypothesis.corrections == self.hypothesis.corrections;
        Ok((!(is_idle && is_same)).then_some(Tried { hypothesis, fit, odds, pruned }))
    }

    /// `all_odds` are those of each trial, by what its first pick says. They replace the screen's rougher ones.
    fn adopt(&mut self, tried: Tried, picks: &[Pick], all_odds: &[(&String, f64)]) -> Result<Fit> {
        self.hypothesis = tried.hypothesis;
        for pick in picks {
            let weighed = |says: &String| {
                all_odds.iter().find(|own| own.0 == says).map(|own| (own.1 - tried.odds).min(0.0))
            };
            let lead = pick
                .rivals
                .iter()
                .filter(|rival| weighed(&rival.0).is_some())
                .fold(0.0, |lead, rival| rival.1.max(lead));
            let rivals =
                pick.rivals.iter().map(|(says, odds)| (says, weighed(says).unwrap_or(odds - lead)));
            let own =
                note(rivals, -if picks.len() == 1 { tried.odds } else { pick.odds }, pick.effect);
            self.hypothesis
                .corrections
                .notes
                .extend(pick.subjects.iter().map(|subject| (subject.clone(), own.clone())));
        }
        if tried.pruned.is_empty() {
            return Ok(tried.fit);
        }
        self.refused.extend(tried.pruned);
        self.fit(&self.hypothesis.clone(), None, TRIAL_PASSES)
    }
}

/// The logarithm of the factor by which a change stretches the readings whose density is the evidence.
fn stretch(fit: &Fit, change: &Change) -> f64 {
    let Change::Scale(site, factor) = change else { return 0.0 };
    let (problem, mut rows) = (&fit.problem, 0.0);
    for slice in &fit.timeline.slices {
        for reading in &slice.readings {
            let (filed, meter) =
                (&problem.channels[reading.channel].filed, &problem.meters[reading.channel]);
            rows += f64::from(
                filed.site == *site
                    && !filed.quantity.is_voltage()
                    && meter.input.is_none_or(|input| slice.is_modelled[input]),
            );
        }
    }
    rows * factor.abs().ln()
}
