//! Fits the history again with what a screen has picked, and keeps what gains the most evidence.

use super::{
    Audit, TRIAL_PASSES,
    hypothesis::{Change, Hypothesis},
    screen::{Pick, Verdict, note},
};
use crate::{
    error::{Error, Result},
    learning::fit::{Fit, Start},
};

/// No further round starts after so many passes over the history.
const MOST_PASSES: usize = 400;
/// The screen is no guide any more when all its picks have failed in so many rounds in a row.
const MOST_REFUSALS: usize = 2;
/// A fault is tried at the places nearby if it has gained this share of what the best has.
const NEAR_BEST: f64 = 0.5;

/// A history that has been fitted with some picks.
struct Tried {
    hypothesis: Hypothesis,
    fit: Fit,
    /// The logarithm of the odds for the picks, with their prior.
    odds: f64,
    /// The corrections that the fit has shown to be idle, and that the hypothesis no longer has.
    pruned: Vec<String>,
}

/// The trials that follow one screen.
#[derive(Default)]
struct Round<'a> {
    best: Option<(Tried, &'a [Pick])>,
    all_odds: Vec<(&'a [Pick], f64)>,
}

impl Round<'_> {
    /// What a further trial has to beat.
    fn least_odds(&self) -> f64 {
        self.best.as_ref().map_or(0.0, |best| best.0.odds)
    }
}

impl Audit<'_, '_> {
    /// The fit with all that is found, the screen of that fit, and whether anything was found.
    pub(super) fn correct(&mut self, mut fit: Fit) -> Result<(Fit, Verdict, bool)> {
        let (mut verdict, mut refusals, mut is_corrected) = (self.screen(&fit)?, 0, false);
        while self.passes < MOST_PASSES {
            if verdict.trials.is_empty() || refusals == MOST_REFUSALS {
                break;
            }
            let mut round = Round::default();
            for picks in &verdict.trials {
                self.enter(&mut round, &fit, picks)?;
            }
            // A fit that has bent itself to a fault misplaces it, so the places nearby are tried too.
            for (picks, odds) in round.all_odds.clone() {
                if odds > NEAR_BEST * round.least_odds() && odds > 0.0 {
                    for other in &picks[0].lookalikes {
                        self.enter(&mut round, &fit, std::slice::from_ref(other))?;
                    }
                }
            }
            match round.best {
                Some((tried, picks)) => {
                    (fit, refusals, is_corrected) =
                        (self.adopt(tried, picks, &round.all_odds)?, 0, true)
                }
                None => {
                    self.refused
                        .extend(round.all_odds.iter().map(|(picks, _)| picks[0].says.clone()));
                    refusals += 1;
                }
            }
            verdict = self.screen(&fit)?;
        }
        Ok((fit, verdict, is_corrected))
    }

    fn enter<'p>(&mut self, round: &mut Round<'p>, present: &Fit, picks: &'p [Pick]) -> Result<()> {
        let Some(tried) = self.attempt(present, picks, round.least_odds())? else {
            round.all_odds.push((picks, f64::NEG_INFINITY));
            self.refused.insert(picks[0].says.clone());
            return Ok(());
        };
        // A rival has the benefit of what its fit has not yet reached.
        round.all_odds.push((picks, tried.odds + tried.fit.promised.min(tried.odds.abs())));
        if tried.odds > round.least_odds() {
            round.best = Some((tried, picks));
        }
        Ok(())
    }

    /// It starts afresh, as the present fit has bent itself to the fault. `None` if the picks come to nothing.
    fn attempt(&mut self, present: &Fit, picks: &[Pick], least_odds: f64) -> Result<Option<Tried>> {
        let mut hypothesis = self.hypothesis.clone();
        picks.iter().for_each(|pick| hypothesis.apply(&pick.change));
        let cost: f64 = picks.iter().map(|pick| pick.cost - stretch(present, &pick.change)).sum();
        let start = |noise| Start::OnTrial(noise, present.evidence + cost + least_odds);
        let fit = match self.fit(&hypothesis, start, TRIAL_PASSES) {
            Err(Error::Cancelled) => return Err(Error::Cancelled),
            // A wrong pick may lead to a grid that cannot be solved.
            Err(_) => return Ok(None),
            Ok(fit) => fit,
        };

        let inherited =
            self.question.earlier.map(|model| model.corrections().clone()).unwrap_or_default();
        let (pruned, odds) =
            (hypothesis.prune(&fit, &inherited), fit.evidence - cost - present.evidence);
        let is_idle =
            picks.iter().flat_map(|pick| &pick.subjects).all(|subject| pruned.contains(subject));
        let is_same = hypothesis.corrections == self.hypothesis.corrections;
        Ok((!(is_idle && is_same)).then_some(Tried { hypothesis, fit, odds, pruned }))
    }

    /// The odds of the trials replace the screen's rougher ones.
    fn adopt(&mut self, tried: Tried, picks: &[Pick], all_odds: &[(&[Pick], f64)]) -> Result<Fit> {
        self.hypothesis = tried.hypothesis;
        let is_apart = |other: &[Pick]| picks.iter().all(|pick| pick.says != other[0].says);
        let fitted = all_odds.iter().filter(|(other, _)| is_apart(other));
        let fitted: Vec<_> =
            fitted.map(|(other, odds)| (&other[0].says, (odds - tried.odds).min(0.0))).collect();
        for pick in picks {
            let is_fitted = |rival: &&(String, f64)| fitted.iter().any(|other| *other.0 == rival.0);
            let lead =
                pick.rivals.iter().filter(is_fitted).fold(0.0, |lead, rival| rival.1.max(lead));
            let screened = pick.rivals.iter().filter(|rival| !is_fitted(rival));
            let rivals =
                screened.map(|(says, odds)| (says, odds - lead)).chain(fitted.iter().copied());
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
        self.fit(&self.hypothesis.clone(), Start::Priors, TRIAL_PASSES)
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
    fit.timeline.weight * rows * factor.abs().ln()
}
