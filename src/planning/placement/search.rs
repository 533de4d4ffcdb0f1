//! The search for the choice with the least error: greedy, then exchanges, then other starts.
//!
//! Variance is not submodular. Two meters may reveal together what neither does alone, which is what the
//! exchanges and the further starts are for. They stop at a fixed amount of work, so that a small problem is
//! searched thoroughly, a large one ends in seconds, and no result depends on the machine.

use std::{rc::Rc, sync::Arc};

use num_complex::Complex64;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    candidate::{Catalogue, plus, without},
    gain::Gains,
};
use crate::{
    error::Result,
    metering::{Metering, meter::Meter},
    planning::target::{Goal, Score},
    solvers::posterior::Posterior,
};

/// The work, in multiplications, after which the best choice so far stands.
const MOST_WORK: usize = 2_000_000_000;
/// What setting up and factorising costs for each node and squared snapshot, in multiplications.
const WORK_PER_NODE: usize = 2_500;
/// Once the work is used up, a greedy step judges anew only this many offers, the best of earlier steps.
const SHORTLIST: usize = 32;

/// Costs such as 0.1 add up to a budget only to within this share.
const BUDGET_ROUNDING: f64 = 1e-12;
/// A choice that must stay adequate tries at most this many others in the place of each meter.
const MOST_SUBSTITUTES: usize = 64;

/// How a greedy step picks its offer.
#[derive(Debug, Clone, Copy)]
struct Rule {
    /// By gain per cost, or by gain alone.
    per_cost: bool,
    /// By the gain with the priors widened, which favours determining the target over narrowing it.
    widened: bool,
}

/// A choice and its score.
#[derive(Debug, Clone)]
struct Judged {
    choice: Vec<usize>,
    score: Score,
}

impl Judged {
    fn beats(&self, other: &Self) -> bool {
        self.score.beats(other.score)
    }
}

/// Offers with their gains, the highest first.
type Ranking = Rc<Vec<(usize, f64)>>;

pub(super) struct Search<'a> {
    catalogue: &'a Catalogue,
    goal: &'a Goal,
    snapshots: usize,
    state: Arc<Vec<Complex64>>,
    /// By sorted choice. Pairs are for the priors as they are, and widened.
    rankings: [FxHashMap<Vec<usize>, Ranking>; 2],
    scores: FxHashMap<Vec<usize>, Score>,
    /// For each offer, its gain when it was last judged.
    last_gain: [Vec<f64>; 2],
    work: usize,
}

fn sorted(choice: &[usize]) -> Vec<usize> {
    let mut sorted = choice.to_vec();
    sorted.sort_unstable();
    sorted
}

impl<'a> Search<'a> {
    pub fn new(
        catalogue: &'a Catalogue,
        goal: &'a Goal,
        snapshots: usize,
        state: Arc<Vec<Complex64>>,
    ) -> Self {
        let (rankings, scores) = Default::default();
        let last_gain = [(); 2].map(|()| vec![f64::INFINITY; catalogue.offers.len()]);
        Self { catalogue, goal, snapshots, state, rankings, scores, last_gain, work: 0 }
    }

    fn is_spent(&self) -> bool {
        self.work > MOST_WORK
    }

    fn posterior(&mut self, choice: &[usize]) -> Result<Posterior> {
        let metering = self.catalogue.with(choice)?;
        let nodes = metering.grid().network().topology.nodes();
        self.work += WORK_PER_NODE * nodes * self.snapshots * self.snapshots.clamp(2, 8);
        Ok(self.goal.posterior(&metering, self.snapshots, self.state.clone()))
    }

    fn judge(&mut self, choice: Vec<usize>) -> Result<Judged> {
        let key = sorted(&choice);
        self.work += self.catalogue.offers.len();
        if let Some(&score) = self.scores.get(&key) {
            return Ok(Judged { choice, score });
        }
        let score = self.goal.score(&self.posterior(&key)?);
        self.scores.insert(key, score);
        Ok(Judged { choice, score })
    }

    /// The gains of the offers that cost at most `room`. For one choice, `room` is always the same.
    fn rank(&mut self, choice: &[usize], room: f64, widened: bool) -> Result<Ranking> {
        let kind = usize::from(widened);
        let (catalogue, key) = (self.catalogue, sorted(choice));
        self.work += 10 * catalogue.offers.len();
        if let Some(ranking) = self.rankings[kind].get(&key) {
            return Ok(ranking.clone());
        }
        let is_open = |offer| key.binary_search(&offer).is_err() && catalogue.price(offer) <= room;
        let mut open: Vec<usize> = (0..catalogue.offers.len()).filter(|&k| is_open(k)).collect();
        let mut ranking = Vec::new();
        if !open.is_empty() {
            let worth = |offer: usize, gain: f64| worth(gain, catalogue.price(offer));
            let hope = |&offer: &usize| worth(offer, self.last_gain[kind][offer]);
            open.sort_by(|a, b| hope(b).total_cmp(&hope(a)));
            let read: FxHashSet<_> = catalogue.sensors(choice).into_iter().collect();
            let posterior = self.posterior(&key)?;
            let mut gains = Gains::new(&posterior, &self.goal.meters, &self.goal.accuracy, widened);
            let mut best = 0.0_f64;
            for offer in open {
                let is_outdone = best > worth(offer, self.last_gain[kind][offer]);
                if self.is_spent() && ranking.len() >= SHORTLIST && is_outdone {
                    break;
                }
                let readings = catalogue.offers[offer].readings.iter();
                let new = readings.filter(|(sensor, _)| !read.contains(sensor));
                let gain = gains.of(&new.map(|(_, meter)| *meter).collect::<Vec<Meter>>());
                self.last_gain[kind][offer] = gain;
                best = best.max(worth(offer, gain));
                ranking.push((offer, gain));
            }
            self.work += gains.work;
        }
        ranking.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        let ranking = Rc::new(ranking);
        self.rankings[kind].insert(key, ranking.clone());
        Ok(ranking)
    }

    /// Spends the rest of the budget greedily, on offers that are not `barred`.
    fn fill(
        &mut self,
        mut choice: Vec<usize>,
        budget: f64,
        rule: Rule,
        barred: &[usize],
    ) -> Result<Judged> {
        let catalogue = self.catalogue;
        loop {
            let ranking = self.rank(&choice, budget - catalogue.cost(&choice), rule.widened)?;
            let score = |&(offer, gain): &(usize, f64)| {
                if rule.per_cost { worth(gain, catalogue.price(offer)) } else { gain }
            };
            let allowed = ranking.iter().filter(|(k, gain)| *gain > 0.0 && !barred.contains(k));
            match allowed.min_by(|a, b| score(b).total_cmp(&score(a))) {
                Some(&(offer, _)) => choice.push(offer),
                None => return self.judge(choice),
            }
        }
    }

    /// Takes out one meter at a time, and failing that two, and spends their cost on others.
    fn exchange(
        &mut self,
        mut best: Judged,
        budget: f64,
        rules: &[Rule],
        in_pairs: bool,
    ) -> Result<Judged> {
        let mut is_new = true;
        while std::mem::take(&mut is_new) {
            let chosen = best.choice.clone();
            let singles = chosen.iter().map(|&offer| [offer; 2]);
            let pairs = (0..if in_pairs { chosen.len() } else { 0 })
                .flat_map(|a| (0..a).map(move |b| (a, b)))
                .map(|(a, b)| [chosen[a], chosen[b]]);
            for out in singles.chain(pairs) {
                for &rule in rules {
                    if self.is_spent() {
                        return Ok(best);
                    }
                    if out.iter().all(|offer| best.choice.contains(offer)) {
                        let rest = without(&without(&best.choice, out[0]), out[1]);
                        let other = self.fill(rest, budget, rule, &out)?;
                        if other.beats(&best) {
                            (best, is_new) = (other, true);
                        }
                    }
                }
            }
        }
        Ok(best)
    }

    /// The rules that can lead to different choices.
    fn rules(&mut self) -> Result<Vec<Rule>> {
        let has_priors = self.posterior(&[])?.has_priors();
        let mut prices = (0..self.catalogue.offers.len()).map(|offer| self.catalogue.price(offer));
        let first = prices.next();
        let has_one_price = prices.all(|price| Some(price) == first);
        let all = [(true, false), (true, true), (false, false), (false, true)];
        let all = all.into_iter().map(|(per_cost, widened)| Rule { per_cost, widened });
        Ok(all
            .filter(|rule| (rule.per_cost || !has_one_price) && (!rule.widened || has_priors))
            .collect())
    }

    /// The best choice that is found within a budget.
    pub fn best_within(&mut self, budget: f64) -> Result<Vec<usize>> {
        let budget = budget * (1.0 + BUDGET_ROUNDING);
        let mut best = self.judge(Vec::new())?;
        let rules = &self.rules()?[..];
        for &rule in rules {
            let greedy = self.fill(Vec::new(), budget, rule, &[])?;
            best = if greedy.beats(&best) { greedy } else { best };
        }
        best = self.exchange(best, budget, rules, false)?;
        best = self.exchange(best, budget, rules, true)?;
        for &(first, _) in self.rank(&[], budget, rules[0].widened)?.iter() {
            if self.is_spent() {
                break;
            }
            let start = self.fill(vec![first], budget, rules[0], &[])?;
            let other = self.exchange(start, budget, rules, false)?;
            if other.beats(&best) {
                best = self.exchange(other, budget, rules, true)?;
            }
        }
        // A meter that does nothing for the target is not worth its cost, whatever is left of the budget.
        let mut kept = best.choice.clone();
        for &offer in best.choice.iter().rev() {
            let rest = self.judge(without(&kept, offer))?;
            if !best.beats(&rest) {
                kept = rest.choice;
            }
        }
        Ok(kept)
    }

    /// Exchanges meters for others that cost no more and lower the error, as long as the choice stays adequate.
    pub fn polish(
        &mut self,
        choice: Vec<usize>,
        is_adequate: impl Fn(&Metering) -> bool,
    ) -> Result<Vec<usize>> {
        let catalogue = self.catalogue;
        let mut best = self.judge(choice)?;
        let mut is_new = true;
        while std::mem::take(&mut is_new) {
            for out in best.choice.clone() {
                if self.is_spent() {
                    return Ok(best.choice);
                }
                let rest = without(&best.choice, out);
                let ranking = self.rank(&rest, f64::INFINITY, false)?;
                let others = ranking.iter().map(|entry| entry.0).filter(|&offer| offer != out);
                let affordable = others.filter(|&k| catalogue.price(k) <= catalogue.price(out));
                for offer in affordable.take(MOST_SUBSTITUTES) {
                    let choice = plus(&rest, offer);
                    self.work += WORK_PER_NODE * self.state.len() / 3;
                    if is_adequate(&catalogue.with(&choice)?) {
                        let other = self.judge(choice)?;
                        if other.beats(&best) {
                            (best, is_new) = (other, true);
                            break;
                        }
                    }
                }
            }
        }
        Ok(best.choice)
    }
}

/// Gain per cost, which is infinite for a free meter that gains anything.
fn worth(gain: f64, cost: f64) -> f64 {
    if gain > 0.0 { gain / cost.abs() } else { 0.0 }
}
