//! Meters that give full rank, on radial, meshed and three-phase grids.

use crate::placement_support::*;
use feederscope::{
    Error, Metering, Observability,
    feeders::{self, Scenario},
    planning::{Candidate, Placement},
    simulate::RandomFeeder,
};

fn is_observable(metering: &Metering, snapshots: usize) -> bool {
    Observability::options()
        .snapshots(snapshots)
        .check(metering.grid(), metering)
        .unwrap()
        .is_observable()
}

#[test]
fn scenario_b_gets_full_rank_from_one_meter() {
    let grid = feeders::ieee34();
    let placement = Placement::new(&grid, &Scenario::B.metering(&grid).unwrap());
    let advice = placement.full_rank().unwrap();
    assert_eq!(advice.additions().len(), 1);
    assert!(is_observable(advice.metering(), 2));
    assert!(placement.snapshots(6).full_rank().unwrap().additions().is_empty());
}

#[test]
fn no_meter_is_needless_and_the_cost_is_close_to_that_of_exhaustive_search() {
    let (mut total, mut least) = (0.0, 0.0);
    for seed in 0..90 {
        let (mut dice, snapshots) = (dice(seed), 1 + seed as usize / 3 % 3);
        let grid = RandomFeeder::new(9).loops(seed as usize % 3).seed(seed).build().unwrap();
        let metering = random_metering(&grid, &mut dice);
        let candidates = random_candidates(&grid, 10, 9, &mut dice);
        let placement = Placement::new(&grid, &metering).candidates(candidates.clone());
        let found = placement.snapshots(snapshots).full_rank();
        let Some(cost) = cheapest(&metering, &candidates, |m| is_observable(m, snapshots)) else {
            assert!(matches!(found, Err(Error::NoSolution { .. })), "seed {seed}");
            continue;
        };
        let advice = found.unwrap();
        assert!(is_observable(advice.metering(), snapshots), "seed {seed}");
        for left_out in 0..advice.additions().len() {
            let mut rest = Vec::from_iter(advice.additions());
            rest.remove(left_out);
            assert!(!is_observable(&with(&metering, &rest), snapshots), "seed {seed}");
        }
        assert!(advice.cost() <= 1.5 * cost, "seed {seed}: {} against {cost}", advice.cost());
        (total, least) = (total + advice.cost(), least + cost);
    }
    println!("{total} against {least}");
    assert!(least > 200.0 && total <= 1.02 * least, "{total} against {least}");
}

#[test]
fn three_phase_grids_with_delta_loads_and_loops_get_full_rank() {
    for seed in 0..4 {
        let feeder =
            RandomFeeder::new(12).three_phase(true).delta_share(0.3).loops(seed as usize % 2);
        let grid = feeder.seed(seed).build().unwrap();
        let metering = Metering::builder(&grid).unmetered([2, 5, 6, 9, 11]).build().unwrap();
        let advice = Placement::new(&grid, &metering).full_rank().unwrap();
        assert!(advice.deficiency_before() > 0 && advice.additions().len() <= 5, "{advice}");
        assert!(is_observable(advice.metering(), 2));
    }
}

#[test]
fn too_few_candidates_leave_named_loads_open() {
    let grid = feeders::ieee34();
    let metering = Metering::builder(&grid).unmetered([810, 890]).build().unwrap();
    let placement = Placement::new(&grid, &metering).candidates([Candidate::power(810)]);
    let message = placement.full_rank().unwrap_err().to_string();
    assert!(
        message.contains("still 2") && message.contains("890") && !message.contains("810"),
        "{message}"
    );
}
