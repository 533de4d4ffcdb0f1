//! Small grids and meterings for the observability tests.

// Each test file compiles this module anew, and uses only a part of it.
#![allow(dead_code)]

use feederscope::{Branch, Bus, Grid, Id, Impedance, Load, Metering, Observability, Source};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub type Dice = ChaCha8Rng;

pub fn dice(seed: u64) -> Dice {
    Dice::seed_from_u64(seed)
}

pub fn ids(numbers: &[u32]) -> Vec<Id> {
    numbers.iter().map(Id::from).collect()
}

pub fn any_impedance(dice: &mut Dice) -> Impedance {
    Impedance::per_unit(dice.random_range(0.01..0.05), dice.random_range(0.01..0.05))
}

/// A random length of one type of cable, so that the r/x ratios differ only by rounding.
pub fn one_cable(dice: &mut Dice) -> Impedance {
    let km = dice.random_range(0.5..2.0);
    Impedance::per_unit(0.0206 * km, 0.0137 * km)
}

/// A tree fed at bus 0, with a load at each other bus. `parents[k]` feeds bus `k + 1`.
pub fn tree(parents: &[usize], mut impedance: impl FnMut() -> Impedance) -> Grid {
    Grid::builder()
        .buses((0..=parents.len()).map(|bus| Bus::new(bus, 11.0)))
        .source(Source::new(0))
        .branches(parents.iter().zip(1..).map(|(&from, to)| Branch::line(from, to, impedance())))
        .loads((1..=parents.len()).map(|bus| Load::new(bus, 100.0, 40.0)))
        .build()
        .unwrap()
}

/// The metering in which bus `k + 1` has the role `roles[k]`: M, C or O.
pub fn with_roles(grid: &Grid, roles: &str) -> Metering {
    let with = |role| roles.chars().zip(1..).filter(move |&(c, _)| c == role).map(|(_, bus)| bus);
    Metering::builder(grid).metered(with('M')).unmetered(with('O')).build().unwrap()
}

/// The parents and the roles of a random tree.
pub fn random_layout(dice: &mut Dice, buses: usize) -> (Vec<usize>, String) {
    let parents = (0..buses).map(|bus| dice.random_range(bus.saturating_sub(3)..=bus)).collect();
    (parents, (0..buses).map(|_| ['M', 'M', 'O', 'O', 'C'][dice.random_range(0..5)]).collect())
}

pub fn check(metering: &Metering, snapshots: usize) -> Observability {
    Observability::options().snapshots(snapshots).check(metering.grid(), metering).unwrap()
}
