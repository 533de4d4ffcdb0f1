//! Load allocation, which is what utilities do today and what learning is compared with.

use super::run::filed_loads;
use crate::{
    error::{Error, Result},
    estimator::{CoupledEstimator, Estimate},
    grid::{Phase, Place},
    metering::{Metering, Reading, Site, Snapshot},
};

/// The sigmas of an allocated active and reactive power, as shares of the active one.
const SIGMAS: [f64; 2] = [0.5, 0.15];
/// The least share of its filed size that a load is given.
const LEAST_SHARE: f64 = 0.02;

/// Estimates each snapshot alone, with the unmetered loads allocated.
///
/// What the sources supply beyond the metered loads is shared out by the filed loads, on each phase, and counts as
/// a reading that is good to a half. Where the supply is not read, they are loaded as the metered ones are. The
/// grid file and the meters are trusted.
///
/// # Errors
/// Those of [`CoupledEstimator::solve`], or that no unmetered load has a filed size.
pub fn load_allocation(metering: &Metering, snapshots: &[Snapshot]) -> Result<Vec<Estimate>> {
    let (grid, unmetered) = (metering.grid(), metering.unmetered().collect::<Vec<Place>>());
    let filed: Vec<(Place, [f64; 2])> =
        filed_loads(metering).into_iter().map(|(_, place, power)| (place, power)).collect();
    let (unread, read): (Vec<_>, Vec<_>) =
        filed.iter().partition(|(place, _)| unmetered.contains(place));
    let least_kw = LEAST_SHARE * unread.iter().map(|(_, power)| power[0].abs()).sum::<f64>()
        / unread.len() as f64;
    if least_kw == 0.0 {
        return Err(Error::option("metering", "no unmetered load has a filed size to allocate by"));
    }
    let allocate = |snapshot: &Snapshot| {
        let mut snapshot = snapshot.clone();
        let mut allocated = Vec::new();
        for (place, [p_kw, q_kvar]) in &unread {
            let size_kw = |loads: &[&(Place, [f64; 2])], phase: Option<Phase>| {
                loads
                    .iter()
                    .filter(|(own, _)| phase.is_none() || own.phase == phase)
                    .map(|(_, power)| power[0])
                    .sum::<f64>()
            };
            let share = [place.phase, None].into_iter().find_map(|phase| {
                let [supplied, metered] = totals(metering, &snapshot, phase);
                Some((supplied? - metered.unwrap_or(0.0)) / size_kw(&unread, phase))
            });
            let share = share
                .or(totals(metering, &snapshot, None)[1]
                    .map(|metered| metered / size_kw(&read, None)));
            let share = share.filter(|share| share.is_finite()).unwrap_or(1.0).max(LEAST_SHARE);
            let sigma = |part: usize| SIGMAS[part] * share * p_kw.abs().max(least_kw);
            allocated.extend([
                Reading::p_kw(place, share * p_kw, sigma(0)),
                Reading::q_kvar(place, share * q_kvar, sigma(1)),
            ]);
        }
        snapshot.readings.extend(allocated);
        snapshot
    };
    let snapshots: Vec<Snapshot> = snapshots.iter().map(allocate).collect();
    let estimator =
        CoupledEstimator::new(grid, &Metering::builder(grid).read_in(&snapshots).build()?)?;
    snapshots.chunks(1).map(|alone| estimator.solve(alone)).collect()
}

/// The kW that the sources supply and that the customers' meters read, on one phase or on all.
fn totals(metering: &Metering, snapshot: &Snapshot, phase: Option<Phase>) -> [Option<f64>; 2] {
    let mut totals = [None; 2];
    for reading in snapshot
        .readings
        .iter()
        .filter(|reading| reading.sensor.quantity.power_part() == Some(0) && !reading.is_absent())
    {
        let site = &reading.sensor.site;
        let Some(bus) = site.bus().filter(|_| phase.is_none() || site.phase() == phase) else {
            continue;
        };
        let is_source = metering.grid().sources().iter().any(|source| source.bus == *bus);
        let is_load = Site::from(bus).on(site.phase()) == *site;
        match (is_source, is_load, site.toward()) {
            (true, true, _) => *totals[0].get_or_insert(0.0) -= reading.value,
            (true, _, Some(_)) => *totals[0].get_or_insert(0.0) += reading.value,
            (false, true, _) => *totals[1].get_or_insert(0.0) += reading.value,
            _ => {}
        }
    }
    totals
}
