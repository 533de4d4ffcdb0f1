//! Which load to meter next, judged by the estimate's own covariances.

use super::html::{self, BAND_SIGMAS, Tone, counted, figures, place_link};
use crate::{
    estimator::{Estimate, SnapshotEstimate},
    grid::Place,
    study::Summary,
};

/// A meter is tried at this many of the least known loads, and its effect on this many is counted. The others are
/// known better, so they have little to gain.
const CANDIDATES: usize = 10;
const AFFECTED: usize = 30;

/// The snapshots, spread over the estimate, that the effect is averaged over.
const SAMPLES: usize = 4;

const ROWS: usize = 5;

fn variance(snapshot: &SnapshotEstimate<'_>, places: &[&Place]) -> f64 {
    snapshot.total_load(places.iter().copied()).map_or(0.0, |sum| sum.p_kw.sigma.powi(2))
}

/// What a meter at one load would bring. Variances are means over the sampled snapshots, in kW².
struct Gain<'a> {
    place: &'a Place,
    own_variance: f64,
    /// What it takes off the sum of all the loads' variances.
    removed: f64,
}

/// The sum of the loads' variances, and the best meters first. Reading load j takes `cov(i, j)² / var(j)` off the
/// variance of each load i.
fn gains<'a>(estimate: &Estimate, loads: &[&'a Place]) -> (f64, Vec<Gain<'a>>) {
    let every = estimate.states().len().div_ceil(SAMPLES);
    let samples: Vec<_> = estimate.snapshots().step_by(every).collect();
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let variances = |place| samples.iter().map(|at| variance(at, &[place])).collect::<Vec<_>>();
    let mut loads: Vec<_> = loads.iter().map(|&place| (place, variances(place))).collect();
    loads.sort_by(|a, b| mean(&b.1).total_cmp(&mean(&a.1)));
    let gain = |(place, own): &(&'a Place, Vec<f64>)| {
        let at = |(sample, snapshot): (usize, &SnapshotEstimate<'_>)| {
            let others = loads.iter().take(AFFECTED).filter(|other| other.0 != *place);
            let removed = others.map(|(other, variances)| {
                let together = variance(snapshot, &[place, other]);
                let covariance = (together - own[sample] - variances[sample]) / 2.0;
                (covariance * covariance / own[sample]).min(variances[sample])
            });
            own[sample] + removed.sum::<f64>()
        };
        let removed: Vec<f64> = samples.iter().enumerate().map(at).collect();
        Gain { place, own_variance: mean(own), removed: mean(&removed) }
    };
    let mut gains: Vec<_> = loads.iter().take(CANDIDATES).map(gain).collect();
    gains.sort_by(|a, b| b.removed.total_cmp(&a.removed));
    (loads.iter().map(|load| mean(&load.1)).sum(), gains)
}

pub(super) fn section(summary: &Summary) -> String {
    let Some(estimate) = summary.last() else { return String::new() };
    let card = |headline: &str, body: &str| {
        html::section("next-meter", Tone::Plain, "Which meter next?", headline, body)
    };
    let loads: Vec<&Place> = summary.unmetered().collect();
    if loads.is_empty() {
        return card("Every load is metered already.", "");
    }
    let mut open: Vec<&Place> = estimate
        .undetermined()
        .loads
        .iter()
        .filter(|place| summary.seen.unmetered.contains(place))
        .collect();
    if !open.is_empty() {
        let mut filed = rustc_hash::FxHashMap::<_, f64>::default();
        for load in estimate.grid().loads() {
            *filed.entry(&load.place.bus).or_default() += load.p_kw.abs();
        }
        let size = |place: &Place| filed.get(&place.bus).copied().unwrap_or_default();
        open.sort_by(|a, b| size(b).total_cmp(&size(a)));
        let body = format!(
            "<p>It is the largest, by the grid file, of {} that the readings leave undetermined. \
             <code>feederscope place --rank</code> finds a cheap set of meters that determines them all.</p>\n",
            counted(open.len(), "load", "loads")
        );
        return card(&format!("One at bus {}.", place_link(open[0])), &body);
    }

    let (total, gains) = gains(estimate, &loads);
    let band = |variance: f64| figures(BAND_SIGMAS * variance.max(0.0).sqrt());
    let typical = |sum: f64| band(sum / loads.len() as f64);
    let Some(best) = gains.first().filter(|_| total.is_normal()) else {
        return card("The error bars single out no load.", "");
    };
    let rows = gains.iter().take(ROWS).map(|gain| {
        let [own, all] = [band(gain.own_variance), typical(total - gain.removed)];
        [format!("Bus {}", place_link(gain.place)), format!("±{own} kW"), format!("±{all} kW")]
    });
    let body = format!(
        "<p>Reading its power would narrow the intervals of the {} from ±{} to ±{} kW, as a root mean square.</p>\n{}",
        counted(loads.len(), "unmetered load", "unmetered loads"),
        typical(total),
        typical(total - best.removed),
        html::table(
            ["A meter at", "That load, now", "All unmetered loads, with it"],
            &rows.collect::<Vec<_>>()
        ),
    );
    card(&format!("One at bus {}.", place_link(best.place)), &body)
}
