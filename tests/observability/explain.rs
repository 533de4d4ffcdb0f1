//! Groups, critical sensors and the fewest snapshots, each against checks of changed meterings.

use crate::support::*;
use feederscope::{
    Branch, Bus, Caveat, Error, Grid, Id, Load, Metering, Observability, Phase, Place, Role,
    Sensor, Site, Source, UnmeteredLoad,
    feeders::{self, Scenario},
    simulate::{RandomFeeder, Shape},
};
use rand::{RngExt, seq::SliceRandom};

/// How much of the deficiency goes when some loads are read.
fn gain<'a>(
    metering: &Metering,
    snapshots: usize,
    loads: impl Iterator<Item = &'a Place>,
) -> usize {
    let more = metering.with_sensors(loads.flat_map(Sensor::power)).unwrap();
    check(metering, snapshots).deficiency() - check(&more, snapshots).deficiency()
}

#[test]
fn groups_are_independent_and_cannot_be_split() {
    let (mut dice, mut with_several, mut splits) = (dice(1), 0, 0);
    for round in 0..250 {
        let (parents, roles) = random_layout(&mut dice, 4 + round % 12);
        let grid = tree(&parents, || any_impedance(&mut dice));
        let flows = (1..=parents.len()).filter(|_| dice.random_bool(0.15));
        let flows = flows.flat_map(|bus| Sensor::power(Site::flow(parents[bus - 1], bus)));
        let metering = with_roles(&grid, &roles.replacen('M', "O", 1)).with_sensors(flows).unwrap();
        let snapshots = 1 + round % 2;
        let report = check(&metering, snapshots);
        let groups = report.groups();
        assert_eq!(groups.iter().map(|group| group.deficiency).sum::<usize>(), report.deficiency());
        with_several += usize::from(groups.len() > 1);
        for place in metering.unmetered() {
            let found = groups.iter().filter(|group| group.loads.contains(&place)).count();
            assert_eq!(found, usize::from(!report.determined(&place).unwrap().load()));
        }
        for group in groups {
            assert_eq!(gain(&metering, snapshots, group.loads.iter()), group.deficiency);
            let mended = metering.with_sensors(group.loads.iter().flat_map(Sensor::power)).unwrap();
            let mended = check(&mended, snapshots);
            for (place, verdict) in report.verdicts().filter(|(_, v)| !v.voltage_magnitude) {
                let is_mended = mended.determined(&place).unwrap().voltage_magnitude;
                assert_eq!(group.voltages.contains(&place), is_mended, "{verdict:?}");
            }
            for mask in 1..(1_u32 << (group.loads.len() - 1)).min(16) {
                let part =
                    |bit| group.loads.iter().zip(0..).filter(move |(_, k)| mask >> k & 1 == bit);
                let gains = [0, 1].map(|bit| gain(&metering, snapshots, part(bit).map(|x| x.0)));
                assert!(gains[0] + gains[1] > group.deficiency, "{parents:?} {roles}");
                splits += 1;
            }
        }
    }
    assert!(with_several > 50 && splits > 200, "{with_several} {splits}");
}

#[test]
fn groups_add_up_on_any_grid() {
    let mut dice = dice(2);
    for round in 0..300 {
        let grid = random_grid(&mut dice, round % 3, round % 4 == 0);
        let report = check(&random_metering(&grid, &mut dice), 1 + round % 2);
        let sum: usize = report.groups().iter().map(|group| group.deficiency).sum();
        assert_eq!(sum, report.deficiency());
    }
}

#[test]
fn many_small_groups_and_one_large_one_are_found() {
    // Each of 300 laterals has a flow meter and two unmetered loads.
    let parents: Vec<usize> = (0..600).map(|k| if k % 2 == 0 { 0 } else { k }).collect();
    let mut dice = dice(3);
    let grid = tree(&parents, || any_impedance(&mut dice));
    let unread = with_roles(&grid, &"O".repeat(600));
    let heads = (1..600).step_by(2).flat_map(|bus| Sensor::power(Site::flow(0, bus)));
    let report = check(&unread.with_sensors(heads).unwrap(), 1);
    assert_eq!(report.groups().len(), 300);
    assert!(report.groups().iter().all(|group| (group.loads.len(), group.deficiency) == (2, 2)));

    let report = check(&unread.with_sensors(Sensor::power(0)).unwrap(), 1);
    let [all] = report.groups() else { panic!("{report:?}") };
    assert_eq!((all.loads.len(), all.deficiency), (600, 1198));
}

#[test]
fn critical_sensors_are_those_whose_loss_raises_the_deficiency() {
    let (mut dice, mut seen) = (dice(4), [0; 3]);
    for round in 0..150 {
        let (parents, roles) = random_layout(&mut dice, 2 + round % 7);
        let grid = tree(&parents, || any_impedance(&mut dice));
        let (metering, snapshots) = (with_roles(&grid, &roles), 1 + round % 3);
        let report = check(&metering, snapshots);
        let critical = report.critical_sensors();
        for lost in metering.sensors() {
            let rest = metering.sensors().filter(|sensor| *sensor != lost);
            let rest = Metering::builder(&grid).only_listed().sensors(rest).build().unwrap();
            let rise = check(&rest, snapshots).deficiency() - report.deficiency();
            let found = critical.iter().find(|critical| critical.sensor == lost);
            assert_eq!(found.is_some(), rise > 0, "{lost} {parents:?} {roles}");
            assert_eq!(found.is_some_and(|found| found.in_each_snapshot), rise == snapshots);
            seen[found.map_or(0, |found| 1 + usize::from(found.in_each_snapshot))] += 1;
        }
    }
    assert!(seen.iter().all(|&count| count > 20), "{seen:?}");
}

#[test]
fn the_fewest_snapshots_are_the_first_that_suffice() {
    let (mut dice, mut found) = (dice(5), Vec::new());
    for round in 0..150 {
        let grid = random_grid(&mut dice, round % 2, round % 3 == 0);
        let metering = random_metering(&grid, &mut dice);
        let first = (1..=8).find(|&snapshots| check(&metering, snapshots).is_observable());
        assert_eq!(check(&metering, 2).fewest_snapshots(8).unwrap(), first);
        found.push(first);
    }
    assert!(found.contains(&None) && found.iter().any(|&first| first > Some(2)));
    let report = check(&Scenario::B.metering(&feeders::ieee34()).unwrap(), 2);
    assert_eq!(report.fewest_snapshots(3).unwrap(), None);
    assert_eq!(report.fewest_snapshots(usize::MAX).unwrap(), Some(4));
}

#[test]
fn adding_a_reading_never_lowers_the_rank() {
    let (mut dice, mut gains) = (dice(6), 0);
    for round in 0..300 {
        let grid = random_grid(&mut dice, round % 3, round % 4 == 0);
        let (metering, snapshots) = (random_metering(&grid, &mut dice), 1 + round % 2);
        let sensor = random_sensor(&grid, &mut dice);
        let before = check(&metering, snapshots);
        let after = check(&metering.with_sensors([sensor.clone()]).unwrap(), snapshots);
        assert!(after.deficiency() <= before.deficiency() && after.determines(&sensor).unwrap());
        if sensor.quantity != feederscope::Quantity::VoltageAngleDeg {
            let helped = after.deficiency() < before.deficiency();
            assert_eq!(helped, !before.determines(&sensor).unwrap(), "{sensor}");
            gains += usize::from(helped);
        }
    }
    assert!(gains > 30);
}

#[test]
fn renumbering_changes_nothing() {
    let mut dice = dice(7);
    for round in 0..100 {
        let buses = 4 + round % 20;
        let (parents, roles) = random_layout(&mut dice, buses);
        let mut lines: Vec<_> =
            parents.iter().zip(1..).map(|(&a, b)| (a, b, any_impedance(&mut dice))).collect();
        lines.extend((0..round % 3).map(|k| (k, buses - k, any_impedance(&mut dice))));
        let mut outcome = |name: &dyn Fn(usize) -> Id| {
            let mut order: Vec<usize> = (0..=buses).collect();
            order.shuffle(&mut dice);
            lines.shuffle(&mut dice);
            lines.iter_mut().step_by(2).for_each(|line| (line.0, line.1) = (line.1, line.0));
            let grid = Grid::builder()
                .buses(order.iter().map(|&bus| Bus::new(name(bus), 11.0)))
                .source(Source::new(name(0)))
                .branches(lines.iter().map(|&(a, b, z)| Branch::line(name(a), name(b), z)))
                .loads((1..=buses).map(|bus| Load::new(name(bus), 10.0, 3.0)))
                .build()
                .unwrap();
            let with = |role| {
                (1..=buses)
                    .filter(|k| roles.as_bytes()[k - 1] == role)
                    .map(name)
                    .collect::<Vec<_>>()
            };
            let metering = Metering::builder(&grid).metered(with(b'M')).unmetered(with(b'O'));
            let report = check(&metering.build().unwrap(), 2);
            let of_bus = |bus| {
                let group = report.groups().iter().find(|g| g.loads.contains(&name(bus).into()));
                (
                    report.determined(name(bus)).unwrap(),
                    group.map(|g| (g.loads.len(), g.deficiency)),
                )
            };
            let verdicts: Vec<_> = (0..=buses).map(of_bus).collect();
            let sizes = (report.criterion().paths().len(), report.critical_sensors().len());
            (report.deficiency(), sizes, verdicts)
        };
        assert_eq!(outcome(&Id::from), outcome(&|bus| format!("n{}", 1000 - 7 * bus).into()));
    }
}

#[test]
fn a_balanced_grid_gives_one_answer_in_one_phase_and_in_three() {
    let mut dice = dice(8);
    for round in 0..60 {
        let (parents, roles) = random_layout(&mut dice, 2 + round % 8);
        let grid = tree(&parents, || any_impedance(&mut dice));
        let phases = grid.to_builder().three_phase(true).build().unwrap();
        let [one, three] = [grid, phases].map(|grid| check(&with_roles(&grid, &roles), 2));
        assert_eq!(three.deficiency(), 3 * one.deficiency());
        for bus in 0..=parents.len() {
            assert_eq!(three.determined((bus, Phase::C)), one.determined(bus));
            assert_eq!(three.determined(bus), one.determined(bus));
        }
    }
}

#[test]
fn the_bus_that_no_reading_reaches_is_named() {
    let mut dice = dice(9);
    let grid = tree(&[0, 1, 2], || any_impedance(&mut dice));
    let grid = grid.to_builder().bus(Bus::new("cut off", 11.0));
    let grid = grid.branch(Branch::switch(1, "cut off").open()).build().unwrap();
    let upstream = [Sensor::power(Site::flow(0, 1)), Sensor::power(Site::flow(1, 2))];
    let metering = Metering::builder(&grid).metered([1]).unmetered([2, 3]);
    let report = check(&metering.sensors(upstream.into_iter().flatten()).build().unwrap(), 1);
    let dark: Vec<_> = report.verdicts().filter(|(_, v)| !v.voltage()).map(|x| x.0).collect();
    assert_eq!(dark, [Place::from(3)]);
    assert_eq!(report.role("cut off").unwrap(), Role::DeEnergised);
}

#[test]
fn a_loop_of_switches_does_not_measure_its_own_current() {
    let mut dice = dice(10);
    let grid = tree(&[0], || any_impedance(&mut dice)).to_builder().bus(Bus::new(2, 11.0));
    let grid = grid.load(Load::new(2, 5.0, 1.0)).branches([1, 2].map(|k| Branch::switch(k, 3 - k)));
    let grid = grid.build().unwrap();
    let metering = with_roles(&grid, "OO").with_sensors([1, 2].map(Sensor::voltage)).unwrap();
    assert_eq!(check(&metering, 5).deficiency(), 2);
}

#[test]
fn an_idle_conventional_load_can_lower_the_rank() {
    let mut dice = dice(11);
    let grid = tree(&[0, 1, 2, 3, 4], || any_impedance(&mut dice));
    let report = check(&with_roles(&grid, "MMOOC"), 2);
    assert!(report.is_observable() && report.is_generic_only());
    assert!(matches!(report.caveats(), [_, Caveat::NeedsConventionalLoad { deficiency: 1, .. }]));

    let unloaded = Grid::builder()
        .buses(grid.buses().to_vec())
        .source(Source::new(0))
        .branches(grid.branches().to_vec());
    assert_eq!(check(&with_roles(&unloaded.build().unwrap(), "MMOOC"), 2).deficiency(), 1);
}

#[test]
fn deep_and_wide_feeders_work() {
    for (shape, observable) in [(Shape::Chain, true), (Shape::Star, false)] {
        let grid = RandomFeeder::new(100_000).shape(shape).build().unwrap();
        let metering = Metering::builder(&grid).metered([99_999]).unmetered([1]).build().unwrap();
        let report = Observability::check(&grid, &metering).unwrap();
        assert_eq!((report.is_observable(), report.criterion().is_met()), (observable, observable));
        assert_eq!(report.determined(1).unwrap().load(), observable);
        assert!(report.failure_probability() < 1e-10);
    }
}

#[test]
fn bad_requests_are_refused() {
    let grid = feeders::ieee34();
    let metering = Metering::builder(&grid).load(UnmeteredLoad::at(890)).build().unwrap();
    for snapshots in [0, 1441, usize::MAX] {
        let refused = Observability::options().snapshots(snapshots).check(&grid, &metering);
        assert!(matches!(refused, Err(Error::InvalidOption { .. })));
    }
    let other = RandomFeeder::new(34).build().unwrap();
    assert!(matches!(Observability::check(&other, &metering), Err(Error::InvalidMetering { .. })));
    let report = check(&metering, 2);
    assert!(matches!(report.determined(1), Err(Error::UnknownBus { .. })));
    assert!(report.determined((890, Phase::A)).is_err() && report.fewest_snapshots(0).is_err());
}
