//! Small random placement problems, and exhaustive search over them through the public checks alone.

// Each test file uses a part of it.
#![allow(dead_code)]

use feederscope::{
    Accuracy, Grid, GridState, Metering, PowerFlow, Precision, Sensor, Site, planning::Candidate,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub fn dice(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

/// Of the loads, about 40 % are unmetered, always the last one, and 15 % have a smart meter.
pub fn random_metering(grid: &Grid, dice: &mut ChaCha8Rng) -> Metering {
    let mut loaded: Vec<_> = grid.loads().iter().map(|load| load.place.bus.clone()).collect();
    loaded.dedup();
    let mut builder = Metering::builder(grid).unmetered(loaded.pop());
    for bus in loaded {
        builder = match dice.random_range(0..20) {
            0..8 => builder.unmetered([bus]),
            8..11 => builder.metered([bus]),
            _ => builder,
        };
    }
    builder.build().unwrap()
}

/// Meters of all kinds at random buses, some at the same one, at costs of 1 to `dearest`.
pub fn random_candidates(
    grid: &Grid,
    count: usize,
    dearest: u32,
    dice: &mut ChaCha8Rng,
) -> Vec<Candidate> {
    let mut candidate = || {
        let branch = &grid.branches()[dice.random_range(0..grid.branches().len())];
        let [from, to] = [feederscope::End::From, feederscope::End::To].map(|end| branch.bus(end));
        let candidate = match dice.random_range(0..10) {
            0..3 => Candidate::smart_meter(to),
            3..7 => Candidate::voltage(to),
            7..9 => Candidate::power(to),
            _ => Candidate::power(Site::flow(from, to)),
        };
        candidate.cost(dice.random_range(1..=dearest).into())
    };
    (0..count).map(|_| candidate()).collect()
}

/// The metering with some candidates of a balanced grid.
pub fn with(metering: &Metering, candidates: &[&Candidate]) -> Metering {
    let mut known: Vec<Sensor> = metering.sensors().collect();
    let old = known.len();
    for candidate in candidates {
        let site = candidate.site();
        let has_load =
            metering.grid().loads().iter().any(|load| Some(&load.place.bus) == site.bus());
        for sensor in candidate.quantities().iter().map(|&quantity| Sensor::new(quantity, site)) {
            let has_use = has_load || site.toward().is_some() || sensor == Sensor::voltage(site);
            if has_use && !known.contains(&sensor) {
                known.push(sensor);
            }
        }
    }
    metering.with_sensors(known.split_off(old)).unwrap()
}

/// Every subset that costs at most `budget`, with its cost.
pub fn subsets(candidates: &[Candidate], budget: f64) -> Vec<(f64, Vec<&Candidate>)> {
    let mut subsets = vec![(0.0, Vec::new())];
    for candidate in candidates {
        for index in 0..subsets.len() {
            let cost = subsets[index].0 + candidate.price();
            if cost <= budget {
                subsets.push((cost, [&subsets[index].1[..], &[candidate]].concat()));
            }
        }
    }
    subsets
}

/// The least cost of a subset that is adequate.
pub fn cheapest(
    metering: &Metering,
    candidates: &[Candidate],
    is_adequate: impl Fn(&Metering) -> bool,
) -> Option<f64> {
    let mut subsets = subsets(candidates, f64::INFINITY);
    subsets.sort_by(|a, b| a.0.total_cmp(&b.0));
    // More meters never hurt, so if all of them fail there is nothing to search for.
    is_adequate(&with(metering, &Vec::from_iter(candidates)))
        .then(|| subsets.iter().find(|(_, subset)| is_adequate(&with(metering, subset))).unwrap().0)
}

/// Power flows in which each load that is read takes 0 to 200 % of its nominal power.
pub fn random_states(
    metering: &Metering,
    snapshots: usize,
    dice: &mut ChaCha8Rng,
) -> Vec<GridState> {
    let grid = metering.grid();
    let mut state = || {
        let mut flow = PowerFlow::new(grid);
        for load in
            grid.loads().iter().filter(|load| metering.unmetered().all(|place| place != load.place))
        {
            let [p_kw, q_kvar] = [load.p_kw, load.q_kvar].map(|x| x * dice.random_range(-1.0..1.0));
            flow.add_load(&load.place, p_kw, q_kvar).unwrap();
        }
        flow.solve().unwrap()
    };
    (0..snapshots).map(|_| state()).collect()
}

/// The root mean square of the sigmas of some quantities.
pub fn rms(metering: &Metering, accuracy: &Accuracy, states: &[GridState], of: &[Sensor]) -> f64 {
    let precision = Precision::expected(metering.grid(), metering, accuracy, states).unwrap();
    (of.iter().map(|sensor| precision.read(sensor).unwrap().powi(2)).sum::<f64>() / of.len() as f64)
        .sqrt()
}
