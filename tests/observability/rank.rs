//! The exact rank and verdicts against the singular values and the null space of the floating-point Jacobian.

use crate::support::*;
use faer::Mat;
use feederscope::{
    Admittance, Branch, Bus, Grid, GridState, Impedance, Jacobian, JacobianRow, Load, Metering,
    Observability, Phase, Place, PowerFlow, Quantity, Sensor, Site, Source, UnmeteredLoad, Winding,
};
use rand::RngExt;

/// With rows of length one, a singular value below the first is rounding and one above the second is not.
const ZERO_BELOW: f64 = 1e-13;
const NONZERO_ABOVE: f64 = 1e-9;

/// Heavily loaded states that differ widely, so that the curvature of the power flow shows in the Jacobian.
fn states(metering: &Metering, snapshots: usize, dice: &mut Dice) -> Vec<GridState> {
    let unmetered: Vec<Place> = metering.unmetered().collect();
    let mut state = || {
        let mut varied = |source: Source| {
            let voltage_pu = dice.random_range(0.95..1.15);
            source.voltage_pu(voltage_pu).angle_deg(dice.random_range(-2.0..2.0))
        };
        let grid = metering.grid().to_builder().map_sources(&mut varied).build().unwrap();
        let mut flow = PowerFlow::new(&grid);
        for load in grid.loads().iter().filter(|load| !unmetered.contains(&load.place)) {
            let [p_kw, q_kvar] = [(); 2].map(|()| load.p_kw * dice.random_range(-4.0..1.0));
            flow.add_load(&load.place, p_kw, q_kvar).unwrap();
        }
        flow.solve().unwrap()
    };
    (0..snapshots).map(|_| state()).collect()
}

/// The matrix with its rows scaled to length one, and padded with zero rows to be at least square.
fn dense(jacobian: &Jacobian) -> Mat<f64> {
    let (rows, columns) = (jacobian.rows().len(), jacobian.columns().len());
    let mut lengths = vec![0.0_f64; rows];
    jacobian.entries().for_each(|(row, _, value)| lengths[row] = lengths[row].hypot(value));
    let mut matrix = Mat::zeros(rows.max(columns), columns);
    for (row, column, value) in jacobian.entries() {
        matrix[(row, column)] = value / lengths[row].max(1.0);
    }
    matrix
}

/// Compares a report with the Jacobian. Returns `None` where floating point cannot tell the rank, and else how
/// many verdicts were confirmed as determined and as undetermined.
fn compare(report: &Observability, metering: &Metering, dice: &mut Dice) -> Option<[usize; 2]> {
    let states = states(metering, report.snapshots(), dice);
    let svd = dense(&Jacobian::coupled(metering, &states).unwrap()).svd().unwrap();
    let values: Vec<f64> = svd.S().column_vector().iter().copied().collect();
    if values.iter().any(|value| (ZERO_BELOW..NONZERO_ABOVE).contains(value)) {
        return None;
    }
    let nullity = values.iter().filter(|&&value| value < ZERO_BELOW).count();
    let context = || {
        format!("{:?}\n{:?}", metering.grid().branches(), metering.sensors().collect::<Vec<_>>())
    };
    assert_eq!(report.deficiency(), nullity, "{}", context());

    let grid = metering.grid();
    let voltages = grid.places().flat_map(|place| {
        [Quantity::VoltagePu, Quantity::VoltageAngleDeg].map(|kind| Sensor::new(kind, &place))
    });
    let powers = grid.loads().iter().flat_map(|load| Sensor::power(&load.place));
    let probe = Jacobian::coupled(&metering.with_sensors(voltages.chain(powers)).unwrap(), &states);
    let probe = probe.unwrap();
    let changes = dense(&probe) * svd.V().subcols(values.len() - nullity, nullity);
    // The null space is only as good as rounding over the gap to the other singular values.
    let noise = 1e-14 / values[values.len() - nullity - 1];
    let mut largest = std::collections::BTreeMap::<&Sensor, f64>::new();
    for (row, label) in probe.rows().iter().enumerate() {
        if let JacobianRow::Reading { sensor, .. } = label {
            let change = largest.entry(sensor).or_default();
            *change = change.max(changes.row(row).norm_l2());
        }
    }
    let mut confirmed = [0; 2];
    for (sensor, change) in largest {
        let determined = report.determines(sensor).unwrap();
        assert!(!determined || change < noise, "{sensor} moves by {change}\n{}", context());
        assert!(determined || change > ZERO_BELOW, "{sensor} stays put\n{}", context());
        confirmed[usize::from(!determined)] += usize::from(determined || change > noise);
        let is_one_place = sensor.site.phase().is_some() == grid.is_three_phase();
        let Some(bus) =
            sensor.site.bus().filter(|_| is_one_place && sensor.site.toward().is_none())
        else {
            continue;
        };
        let verdict = report.determined(Place::new(bus, sensor.site.phase())).unwrap();
        match sensor.quantity {
            Quantity::VoltagePu => assert_eq!(verdict.voltage_magnitude, determined),
            Quantity::VoltageAngleDeg => assert_eq!(verdict.voltage_angle, determined),
            Quantity::ActivePowerKw => assert_eq!(verdict.active_power, determined),
            Quantity::ReactivePowerKvar => assert_eq!(verdict.reactive_power, determined),
            _ => {}
        }
    }
    Some(confirmed)
}

/// Runs many cases, and makes sure that they had something to show.
fn property(seed: u64, cases: usize, mut case: impl FnMut(&mut Dice) -> (Metering, usize)) {
    let mut dice = dice(seed);
    let (mut compared, mut observable, mut verdicts) = (0, 0, [0; 2]);
    for _ in 0..cases {
        let (metering, snapshots) = case(&mut dice);
        let report = check(&metering, snapshots);
        assert!(report.is_observable() || !report.criterion().is_met() || snapshots == 1);
        if let Some([determined, undetermined]) = compare(&report, &metering, &mut dice) {
            compared += 1;
            observable += usize::from(report.is_observable());
            verdicts = [verdicts[0] + determined, verdicts[1] + undetermined];
        }
    }
    assert!(10 * compared >= 9 * cases, "only {compared} of {cases} had a clear rank");
    assert!((cases / 10..cases * 9 / 10).contains(&observable), "{observable} were observable");
    assert!(verdicts.iter().all(|&count| count > cases), "{verdicts:?}");
}

#[test]
fn radial_grids_with_the_papers_roles() {
    property(1, 300, |dice| {
        let buses = dice.random_range(1..=6);
        let (parents, roles) = random_layout(dice, buses);
        let grid = tree(&parents, || any_impedance(dice));
        (with_roles(&grid, &roles), dice.random_range(1..=3))
    });
}

#[test]
fn radial_grids_of_one_cable() {
    property(2, 200, |dice| {
        let buses = dice.random_range(2..=6);
        let (parents, roles) = random_layout(dice, buses);
        (with_roles(&tree(&parents, || one_cable(dice)), &roles), 2)
    });
}

#[test]
fn radial_grids_with_any_sensors() {
    property(3, 400, |dice| {
        let grid = random_grid(dice, 0, false);
        (random_metering(&grid, dice), dice.random_range(1..=3))
    });
}

#[test]
fn meshed_grids_with_any_sensors() {
    property(4, 400, |dice| {
        let grid = random_grid(dice, 2, false);
        (random_metering(&grid, dice), dice.random_range(1..=3))
    });
}

#[test]
fn three_phase_grids_with_any_sensors() {
    property(5, 200, |dice| {
        let loops = dice.random_range(0..=1);
        let grid = random_grid(dice, loops, true);
        (random_metering(&grid, dice), dice.random_range(1..=2))
    });
}

/// Rounding in the phase matrices must not let the delta side see the zero sequence of the other.
#[test]
fn a_delta_winding_hides_the_zero_sequence() {
    let mut dice = dice(6);
    for (shift_deg, taps) in [(330.0, [1.0; 3]), (150.0, [1.01, 0.98, 1.03]), (17.0, [1.0; 3])] {
        let transformer = Branch::transformer(0, 1, Impedance::per_unit(0.01, 0.04))
            .windings(Winding::Delta, Winding::GroundedWye)
            .shift_deg(shift_deg)
            .phase_ratios(taps)
            .charging(Admittance::per_unit(0.001, -0.003));
        let grid = Grid::builder()
            .three_phase(true)
            .buses([Bus::new(0, 11.0), Bus::new(1, 0.4)])
            .source(Source::new(0))
            .branch(transformer)
            .loads(Phase::WYE.map(|phase| Load::new((1, phase), any_load(&mut dice), 30.0)))
            .build()
            .unwrap();
        let head = Phase::WYE.map(|phase| Sensor::power(Site::flow(0, 1).on(phase)));
        let metering = Metering::builder(&grid).unmetered([1]).sensors(head.into_iter().flatten());
        let metering = metering.build().unwrap();
        let report = check(&metering, 1);
        assert_eq!(report.deficiency(), 2, "{shift_deg}");
        assert!(compare(&report, &metering, &mut dice).is_some());
    }
}

/// A state in which the load differed between snapshots would make these readings look like two.
#[test]
fn the_current_of_a_constant_load_says_the_same_in_each_snapshot() {
    let mut dice = dice(7);
    let grid = tree(&[0], || any_impedance(&mut dice));
    let sensors = [Sensor::voltage(1), Sensor::current(1)];
    let metering = Metering::builder(&grid).only_listed().sensors(sensors);
    let metering = metering.load(UnmeteredLoad::at(1)).build().unwrap();
    let report = check(&metering, 3);
    assert_eq!(report.deficiency(), 1);
    assert!(compare(&report, &metering, &mut dice).is_some());
}
