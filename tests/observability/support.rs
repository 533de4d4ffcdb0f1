//! Small grids and meterings for the observability tests.

// Each test file compiles this module anew, and uses only a part of it.
#![allow(dead_code)]

use feederscope::{
    Admittance, Branch, Bus, End, Grid, Id, Impedance, Load, Metering, Observability, Phase, Place,
    PowerFlow, Quantity, Sensor, Site, Source, UnmeteredLoad,
};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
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
        .loads((1..=parents.len()).map(|bus| {
            Load::new(bus, 150.0 + 10.0 * (bus % 7) as f64, 40.0 + 17.0 * (bus % 5) as f64)
        }))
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

pub fn any_load(dice: &mut Dice) -> f64 {
    dice.random_range(80.0..200.0)
}

/// A few buses with lines, switches, taps, charging and zero injections. With `loops` it may have two sources,
/// and with three phases it has coupled lines, single-phase laterals and delta loads.
pub fn random_grid(dice: &mut Dice, loops: usize, three_phase: bool) -> Grid {
    let buses = dice.random_range(3..=if three_phase { 4 } else { 6 });
    let source =
        if dice.random_bool(0.3) { Source::new(0).free_phases(true) } else { Source::new(0) };
    let mut grid = Grid::builder()
        .three_phase(three_phase)
        .buses((0..buses).map(|bus| Bus::new(bus, 11.0)))
        .source(source);
    let line = |from, to, dice: &mut Dice| {
        Branch::line(from, to, any_impedance(dice)).zero_sequence_impedance(any_impedance(dice))
    };
    let last_is_source = loops > 0 && dice.random_bool(0.3);
    for bus in 1..buses {
        let (parent, is_last) = (dice.random_range(0..bus), bus == buses - 1);
        let is_lateral = three_phase && is_last && loops == 0 && dice.random_bool(0.5);
        let branch = match dice.random_range(0..8) {
            _ if is_lateral => line(parent, bus, dice).phases([Phase::B]),
            0 if !is_last => Branch::switch(parent, bus),
            1 => Branch::transformer(bus, parent, any_impedance(dice)).ratio(1.03),
            2 => line(parent, bus, dice).charging(Admittance::per_unit(0.0, 0.1)),
            _ => line(parent, bus, dice),
        };
        grid = grid.branch(branch.id(bus));
        let phases: &[Option<Phase>] = match dice.random_range(0..6) {
            _ if is_last && last_is_source => &[],
            0 => &[],
            _ if !three_phase => &[None],
            _ if is_lateral => &[Some(Phase::B)],
            1 => &[Some(Phase::AB), Some(Phase::CA)],
            2 => &[Some(Phase::A)],
            _ => &[Some(Phase::A), Some(Phase::B), Some(Phase::C)],
        };
        for &phase in phases {
            grid =
                grid.load(Load::new(Place::new(bus, phase), any_load(dice), any_load(dice) / 2.0));
        }
    }
    for k in 0..loops {
        let from = dice.random_range(0..buses);
        let to = (from + dice.random_range(1..buses)) % buses;
        grid = grid.branch(line(from, to, dice).id(buses + k));
    }
    grid.sources(last_is_source.then(|| Source::new(buses - 1))).build().unwrap()
}

/// A sensor of any kind that does not turn a place without a load into one that injects.
pub fn random_sensor(grid: &Grid, dice: &mut Dice) -> Sensor {
    use Quantity::*;
    loop {
        let places: Vec<Place> = grid.places().collect();
        let place = places.choose(dice).unwrap();
        let branch = dice.random_range(1..=grid.branches().len());
        let flow = Site::branch(branch, *[End::From, End::To].choose(dice).unwrap());
        let site = match (dice.random_range(0..8), grid.loads().choose(dice)) {
            (0 | 1, _) => return Sensor::voltage(place),
            (2, _) if dice.random_bool(0.5) => return Sensor::new(VoltageAngleDeg, place),
            (2, _) => return Sensor::voltage(&place.bus),
            (3, Some(load)) => Site::from(&load.place),
            (4, _) => flow,
            _ => flow.on(place.phase),
        };
        let kinds = [ActivePowerKw, ReactivePowerKvar, CurrentA, ActiveCurrentA, ReactiveCurrentA];
        let sensor = Sensor::new(kinds[dice.random_range(0..7) % 5], site);
        // A current that is zero has no magnitude to differentiate, and a lateral lacks some phases.
        let current = PowerFlow::new(grid).solve().unwrap().current_a(&sensor.site);
        let has_each_phase = sensor.site.phase().is_some() || sensor.quantity != CurrentA;
        if current.is_ok_and(|amperes| amperes > 1e-3) && (has_each_phase || !grid.is_three_phase())
        {
            return sensor;
        }
    }
}

pub fn random_metering(grid: &Grid, dice: &mut Dice) -> Metering {
    let mut metering = Metering::builder(grid);
    if dice.random_bool(0.2) {
        metering = metering.only_listed();
    }
    for Load { place, .. } in grid.loads() {
        let load = UnmeteredLoad::at(place);
        metering = match dice.random_range(0..12) {
            0..=2 => metering.metered([place]),
            3..=5 => metering.conventional([place]),
            6 => metering.load(load.kvar_per_kw(0.4, 1.0)),
            7 => metering.load(load.drift(1.0, f64::INFINITY).forecast_kw(100.0, 50.0)),
            8 => metering.load(load.drift(f64::INFINITY, f64::INFINITY)),
            _ => metering.load(load),
        };
    }
    let sensors = dice.random_range(0..=4);
    metering.sensors((0..sensors).map(|_| random_sensor(grid, dice))).build().unwrap()
}
