//! Cheap meters that give full rank, on any grid.
//!
//! Rank is submodular: what a meter adds can only fall as others are added. So the greedy choice by rank per
//! cost is within a logarithmic factor of the cheapest, and an old gain bounds the present one.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::{
    candidate::{Catalogue, plus, without},
    criterion,
};
use crate::{
    error::{Error, Result},
    id::list,
    observability::{Observability, deficiency},
};

/// The search for a cheaper choice stops once the rank has been taken of this many nodes times snapshots,
/// which takes a second or two.
const MOST_WORK: usize = 1_500_000;

struct Search<'a> {
    catalogue: &'a Catalogue,
    snapshots: usize,
    work: usize,
}

/// A choice of full rank from which no offer can be dropped.
pub(super) fn cheap(catalogue: &Catalogue, snapshots: usize) -> Result<Vec<usize>> {
    let mut search = Search { catalogue, snapshots, work: 0 };
    let Some(greedy) = search.complete(Vec::new(), None)? else { return Err(search.obstacle()?) };
    let mut best = search.prune(greedy)?;
    let price = |choice: &[usize]| (catalogue.cost(choice), choice.len());

    let mut starts = Vec::from_iter(criterion::cheapest(catalogue).ok().map(|met| (met, None)));
    search.work = 0;
    let mut is_new = true;
    while is_new && !best.is_empty() {
        is_new = false;
        // Do without one meter, or force one in, which may make several others needless.
        let unused = (0..catalogue.offers.len()).filter(|offer| !best.contains(offer));
        starts.extend(best.iter().map(|&offer| (without(&best, offer), Some(offer))));
        let forced: Vec<usize> = unused.collect();
        let base = best.clone();
        let forced = forced.into_iter().map(|offer| (plus(&base, offer), None));
        for (start, barred) in std::mem::take(&mut starts).into_iter().chain(forced) {
            if search.work > MOST_WORK {
                return Ok(best);
            }
            if let Some(choice) = search.complete(start, barred)? {
                let choice = search.prune(choice)?;
                if price(&choice) < price(&best) {
                    (best, is_new) = (choice, true);
                    break;
                }
            }
        }
    }
    Ok(best)
}

/// A choice of full rank less the offers that it does not need.
pub(super) fn minimal(
    catalogue: &Catalogue,
    snapshots: usize,
    choice: Vec<usize>,
) -> Result<Vec<usize>> {
    Search { catalogue, snapshots, work: 0 }.prune(choice)
}

impl Search<'_> {
    fn count(&mut self) {
        self.work += self.catalogue.metering.grid().network().topology.nodes() * self.snapshots;
    }

    fn deficiency(&mut self, choice: &[usize]) -> Result<usize> {
        self.count();
        let metering = self.catalogue.with(choice)?;
        Ok(deficiency(metering.grid(), &metering, self.snapshots))
    }

    fn check(&mut self, choice: &[usize]) -> Result<Observability> {
        self.count();
        let metering = self.catalogue.with(choice)?;
        Observability::options().snapshots(self.snapshots).check(metering.grid(), &metering)
    }

    /// The most that an offer can add to the rank.
    fn bound(&self, report: &Observability, offer: usize) -> Result<usize> {
        let mut rows = 0;
        for (sensor, _) in &self.catalogue.offers[offer].readings {
            rows += if report.determines(sensor)? { 0 } else { self.snapshots };
        }
        Ok(rows.min(report.deficiency()))
    }

    /// Adds offers, other than `barred`, until the rank is full; `None` if they run out first.
    fn complete(
        &mut self,
        mut choice: Vec<usize>,
        barred: Option<usize>,
    ) -> Result<Option<Vec<usize>>> {
        let catalogue = self.catalogue;
        // The bits of a float that is not negative sort as it does. The last field says for how many
        // chosen offers the gain is exact.
        let entry = |offer: usize, gain: usize, exact_for: Option<usize>| {
            let worth = gain as f64 / catalogue.price(offer).abs();
            (worth.to_bits(), gain, exact_for, Reverse(offer))
        };
        let mut report = self.check(&choice)?;
        let mut queue = BinaryHeap::new();
        for offer in (0..catalogue.offers.len()).filter(|&offer| Some(offer) != barred) {
            let bound = self.bound(&report, offer)?;
            queue.extend((bound > 0).then(|| entry(offer, bound, None)));
        }
        while !report.is_observable() {
            let Some((_, gain, exact_for, Reverse(offer))) = queue.pop() else { return Ok(None) };
            if exact_for == Some(choice.len()) {
                choice.push(offer);
                report = self.check(&choice)?;
                continue;
            }
            let (gain, exact_for) = match self.bound(&report, offer)? {
                bound if bound < gain => (bound, None),
                _ => {
                    let left = self.deficiency(&plus(&choice, offer))?;
                    (report.deficiency().saturating_sub(left), Some(choice.len()))
                }
            };
            queue.extend((gain > 0).then(|| entry(offer, gain, exact_for)));
        }
        Ok(Some(choice))
    }

    /// Drops what is not needed: the dearest first, and of those the one that was chosen first.
    fn prune(&mut self, mut choice: Vec<usize>) -> Result<Vec<usize>> {
        let last = choice.pop();
        choice.sort_by(|&a, &b| self.catalogue.price(b).total_cmp(&self.catalogue.price(a)));
        // The last one is what the others are to make way for.
        choice.extend(last);
        for offer in choice.clone() {
            let rest = without(&choice, offer);
            if self.deficiency(&rest)? == 0 {
                choice = rest;
            }
        }
        Ok(choice)
    }

    /// What stays open even with all the offers.
    fn obstacle(&mut self) -> Result<Error> {
        let report = self.check(&Vec::from_iter(0..self.catalogue.offers.len()))?;
        let open = report.verdicts().filter(|(_, known)| !(known.load() && known.voltage()));
        let (loads, voltages): (Vec<_>, Vec<_>) = open.partition(|(_, known)| !known.load());
        let (what, places) =
            if loads.is_empty() { ("voltage", voltages) } else { ("power", loads) };
        let cause = format!(
            "with every candidate the deficiency is still {}, and the {what} is undetermined at {}; \
             offer meters there, or take more than {} snapshots",
            report.deficiency(),
            list(places.into_iter().map(|(place, _)| place)),
            self.snapshots
        );
        Ok(Error::no_solution("reaching full rank", cause))
    }
}
