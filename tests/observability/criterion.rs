//! The path criterion, and how it relates to the exact rank.

use std::collections::HashSet;

use crate::support::*;
use feederscope::{
    Branch, Caveat, Grid, Id, Impedance, Metering, Observability, Role, Sensor, Source,
    UnmeteredLoad,
    feeders::{self, Scenario},
};

#[test]
fn scenario_a_is_observable_along_the_papers_paths() {
    let grid = feeders::ieee34();
    let metering = Scenario::A.metering(&grid).unwrap();
    let report = Observability::check(&grid, &metering).unwrap();
    assert!(report.is_observable() && report.criterion().is_met() && !report.is_generic_only());
    let mut paths = report.criterion().paths().to_vec();
    paths.sort();
    let expected: [&[u32]; 4] = [
        &[810, 808, 812, 814],
        &[828, 830, 854, 852, 832],
        &[842, 844, 846],
        &[858, 834, 860, 836, 862, 838],
    ];
    assert_eq!(paths, expected.map(ids));
    let counts = report.counts();
    assert_eq!((counts.metered, counts.conventional, counts.unmetered), (4, 25, 4));
    assert!(counts.suffice_for(2) && !counts.suffice_for(1));
    assert_eq!(check(&metering, 1).deficiency(), 4);
    assert_eq!(report.fewest_snapshots(10).unwrap(), Some(2));
    assert_eq!(report.role(810).unwrap(), Role::Unmetered);
}

#[test]
fn scenario_b_has_a_bottleneck() {
    let grid = feeders::ieee34();
    let metering = Scenario::B.metering(&grid).unwrap();
    let report = Observability::check(&grid, &metering).unwrap();
    assert!(!report.is_observable() && !report.criterion().is_met());
    assert_eq!(report.criterion().paths().len(), 3);
    let [bottleneck] = report.criterion().bottlenecks() else { panic!("{report:?}") };
    assert_eq!((&bottleneck.buses, &bottleneck.unmetered), (&ids(&[832]), &ids(&[828, 890])));
    assert_eq!([1, 2, 3, 6].map(|t| check(&metering, t).deficiency()), [4, 2, 1, 0]);
}

#[test]
fn every_layout_has_its_paths_and_deficiencies() {
    let rows: Vec<&str> = include_str!("../data/layouts.csv").lines().skip(1).collect();
    assert_eq!(rows.len(), 302);
    let mut dice = dice(1);
    for row in rows {
        let cells: Vec<&str> = row.split(',').collect();
        let parents: Vec<usize> = cells[0].split(' ').map(|bus| bus.parse().unwrap()).collect();
        let expected: Vec<usize> = cells[2..].iter().map(|cell| cell.parse().unwrap()).collect();
        let metering = with_roles(&tree(&parents, || any_impedance(&mut dice)), cells[1]);
        let report = check(&metering, 2);
        assert_eq!(report.criterion().paths().len(), expected[0], "{row}");
        assert_eq!([1, 2, 3, 4].map(|t| check(&metering, t).deficiency()), expected[1..], "{row}");
        let fewest = expected[1..].iter().position(|&deficiency| deficiency == 0);
        assert_eq!(report.fewest_snapshots(4).unwrap(), fewest.map(|k| k + 1), "{row}");
    }
}

/// Disjoint paths and a cut that accounts for the rest prove each other optimal.
#[test]
fn paths_are_disjoint_and_bottlenecks_cut_the_rest_off() {
    let mut dice = dice(2);
    for round in 0..300 {
        let (mut parents, roles) = random_layout(&mut dice, 3 + round % 30);
        if round % 3 == 0 {
            // A busbar with more children than the network keeps on one bus.
            parents.iter_mut().skip(2).step_by(2).for_each(|parent| *parent = 1);
        }
        let report = check(&with_roles(&tree(&parents, || any_impedance(&mut dice)), &roles), 2);
        let number = |id: &Id| id.as_number().unwrap() as usize;
        let role = |bus: usize| roles.as_bytes()[bus - 1];
        let joined = |a: usize, b: usize| parents[a - 1] == b || parents[b - 1] == a;
        let mut used = HashSet::new();
        for path in report.criterion().paths() {
            let path: Vec<usize> = path.iter().map(number).collect();
            assert_eq!((role(path[0]), role(path[path.len() - 1])), (b'O', b'M'));
            assert!(path.windows(2).all(|pair| joined(pair[0], pair[1])));
            assert!(path.iter().all(|&bus| used.insert(bus)));
        }
        let mut stranded = 0;
        for bottleneck in report.criterion().bottlenecks() {
            stranded += bottleneck.unmetered.len() - bottleneck.buses.len();
            let mut seen: HashSet<usize> = bottleneck.buses.iter().map(number).collect();
            let mut pending: Vec<usize> = bottleneck.unmetered.iter().map(number).collect();
            while let Some(bus) = pending.pop() {
                if seen.insert(bus) {
                    assert_ne!(role(bus), b'M', "{parents:?} {roles}");
                    pending.extend((1..=parents.len()).filter(|&other| joined(bus, other)));
                }
            }
        }
        assert_eq!(report.criterion().paths().len() + stranded, roles.matches('O').count());
    }
}

#[test]
fn the_criterion_is_not_necessary() {
    let mut dice = dice(3);
    let parents = [0, 1, 2, 2];
    let report = check(&with_roles(&tree(&parents, || any_impedance(&mut dice)), "MMOO"), 2);
    assert_eq!(report.criterion().paths().len(), 1);
    assert!(!report.criterion().is_met() && report.is_observable() && report.is_generic_only());
    assert!(matches!(report.caveats(), [Caveat::NeedsDifferingRatios { .. }]));

    let report = check(&with_roles(&tree(&parents, || one_cable(&mut dice)), "MMOO"), 2);
    assert!(!report.is_observable());
    assert!(matches!(report.caveats(), [Caveat::LoweredBySharedRatios { deficiency: 0, .. }]));
    let note = "note: branches share an r/x ratio";
    assert!(format!("{report:#}").contains(note) && !report.to_string().contains(note));
}

#[test]
fn with_one_ratio_the_criterion_and_the_rank_agree() {
    let (mut dice, mut met) = (dice(4), 0);
    for round in 0..1500 {
        let (parents, roles) = random_layout(&mut dice, 1 + round % 5);
        let report = check(&with_roles(&tree(&parents, || one_cable(&mut dice)), &roles), 2);
        assert_eq!(report.criterion().is_met(), report.is_observable(), "{parents:?} {roles}");
        met += usize::from(report.is_observable());
    }
    assert!((300..1200).contains(&met));
}

#[test]
fn disjoint_paths_need_neither_differing_ratios_nor_conventional_loads() {
    let (mut dice, mut met) = (dice(7), 0);
    for round in 0..1000 {
        let (parents, roles) = random_layout(&mut dice, 4 + round % 20);
        let loaded = tree(&parents, || one_cable(&mut dice));
        let grid = Grid::builder().buses(loaded.buses().to_vec()).source(Source::new(0));
        let grid = grid.branches(loaded.branches().to_vec()).build().unwrap();
        let report = check(&with_roles(&grid, &roles.replacen('O', "C", round % 4)), 2);
        assert!(report.is_observable() || !report.criterion().is_met(), "{parents:?} {roles}");
        met += usize::from(report.criterion().is_met());
    }
    assert!(met > 200, "{met}");
}

#[test]
fn one_known_power_at_each_unmetered_bus_makes_one_snapshot_enough() {
    let grid = feeders::ieee34();
    let metering = Scenario::A.metering(&grid).unwrap();
    assert!(!check(&metering, 1).criterion().is_met_for_one_snapshot());
    let halves = [810, 828].map(Sensor::active_power).into_iter();
    let metering = metering.with_sensors(halves.chain([858, 842].map(Sensor::reactive_power)));
    let report = check(&metering.unwrap(), 1);
    assert!(report.criterion().is_met_for_one_snapshot() && report.is_observable());
}

#[test]
fn meters_joined_by_a_switch_are_one_meter() {
    let mut dice = dice(5);
    let mut line = 0;
    let grid = tree(&[0, 1, 2, 3], || {
        line += 1;
        if line == 3 { Impedance::ZERO } else { any_impedance(&mut dice) }
    });
    let report = check(&with_roles(&grid, "OMMO"), 2);
    assert!(!report.criterion().is_met() && !report.is_observable());
    assert_eq!(report.criterion().bottlenecks()[0].unmetered, ids(&[1, 4]));
}

#[test]
fn the_criterion_says_where_it_does_not_apply() {
    let mut dice = dice(6);
    let grid = tree(&[0, 1, 2], || any_impedance(&mut dice));
    let reason = |metering: &Metering| {
        let report = check(metering, 2);
        assert!(!report.criterion().is_met());
        report.criterion().not_applicable().unwrap().to_owned()
    };
    let meshed = grid.to_builder().branch(Branch::line(0, 3, any_impedance(&mut dice)));
    assert!(reason(&with_roles(&meshed.build().unwrap(), "MCO")).contains("radial"));
    let three_phase = grid.to_builder().three_phase(true).build().unwrap();
    assert!(reason(&with_roles(&three_phase, "MCO")).contains("balanced"));
    let builder = || Metering::builder(&grid).metered([1]).conventional([2]);
    assert!(reason(&builder().only_listed().build().unwrap()).contains("source"));
    let uncoupled = UnmeteredLoad::at(3).drift(f64::INFINITY, f64::INFINITY);
    assert!(reason(&builder().load(uncoupled).build().unwrap()).contains("drift"));
}
