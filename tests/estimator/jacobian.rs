//! The public Jacobian against finite differences of the power flow and of the paper's own equations.

use feederscope::{
    Admittance, Branch, Bus, End, Error, Grid, GridState, Id, Impedance, Jacobian, JacobianColumn,
    JacobianNode, JacobianRow, Load, Metering, Part, Phase, Place, PowerFlow, Quantity, Sensor,
    Site, UnmeteredLoad, Winding,
    feeders::{self, Scenario},
    simulate::{RandomFeeder, Shape, Simulation},
};
use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

fn pick(value: Complex64, part: Part) -> f64 {
    if part == Part::Real { value.re } else { value.im }
}

fn voltage(state: &GridState, place: &Place) -> Complex64 {
    let voltage = state.voltage(place).unwrap();
    Complex64::from_polar(voltage.magnitude_pu, voltage.angle_deg.to_radians())
}

/// In per unit of 1 MVA, as is the next.
fn power(state: &GridState, place: &Place) -> Complex64 {
    let load = state.load(place).unwrap();
    Complex64::new(load.p_kw, load.q_kvar) / 1e3
}

fn read(state: &GridState, sensor: &Sensor) -> f64 {
    let unit = match sensor.quantity.unit() {
        "pu" => 1.0,
        "deg" => 1.0_f64.to_degrees(),
        "A" => 1e3 / (3.0_f64.sqrt() * 11.0),
        _ => 1e3,
    };
    state.read(sensor).unwrap() / unit
}

fn column_value(column: &JacobianColumn, states: &[GridState]) -> f64 {
    match column {
        JacobianColumn::Voltage { snapshot, node, part, .. } => {
            let state = &states[*snapshot];
            let place = match node {
                JacobianNode::Bus(place) => place.clone(),
                // The open lines here have no charging, so their ends have one voltage.
                JacobianNode::OpenEnd { branch, phase, .. } => {
                    Place::new(state.grid().branches()[*branch].bus(End::From), *phase)
                }
                other => panic!("no value for {other}"),
            };
            pick(voltage(state, &place), *part)
        }
        JacobianColumn::Current { snapshot, branch, phase, part, .. } => {
            let state = &states[*snapshot];
            let switch = &state.grid().branches()[*branch];
            let site = Site::flow(switch.bus(End::From), switch.bus(End::To)).on(*phase);
            let quantity = [Quantity::CurrentAlongA, Quantity::CurrentAcrossA][*part as usize];
            read(state, &Sensor::new(quantity, site))
        }
        JacobianColumn::DeltaPower { snapshot, place, part, .. } => {
            pick(power(&states[*snapshot], place), *part)
        }
        other => panic!("no value for {other}"),
    }
}

fn row_value(row: &JacobianRow, states: &[GridState]) -> f64 {
    let mean =
        |place| states.iter().map(|s| power(s, place)).sum::<Complex64>() / states.len() as f64;
    match row {
        JacobianRow::Reading { snapshot, sensor, .. } => read(&states[*snapshot], sensor),
        JacobianRow::Coupling { snapshot, place, part, .. } => {
            pick(power(&states[*snapshot], place) - power(&states[snapshot - 1], place), *part)
        }
        JacobianRow::ReferenceAngle { snapshot, place, .. } => {
            voltage(&states[*snapshot], place).arg()
        }
        JacobianRow::PowerFactor { place, .. } => mean(place).im - 0.4 * mean(place).re,
        JacobianRow::Forecast { place, part, .. } => pick(mean(place), *part),
        _ => 0.0,
    }
}

/// Two power flows, each moved by `step` along a random direction in all loads and the source's voltage.
fn moved(grid: &Grid, seed: u64, step: f64) -> [GridState; 2] {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut draw = || 1.0 + step * random.random_range(-1.0..1.0);
    [1.0, 0.6].map(|level| {
        let parts = grid.to_builder();
        let parts = parts.map_sources(|source| source.voltage_pu(draw()).angle_deg(20.0 * draw()));
        let parts = parts.map_loads(|load| {
            Load::new(load.place, level * load.p_kw * draw(), level * load.q_kvar * draw())
        });
        PowerFlow::new(&parts.build().unwrap()).solve().unwrap()
    })
}

fn assert_equals_differences(metering: &Metering, seed: u64) {
    const STEP: f64 = 1e-4;
    let [here, ahead, behind] = [0.0, STEP, -STEP].map(|step| moved(metering.grid(), seed, step));
    let jacobian = Jacobian::coupled(metering, &here).unwrap();
    let change =
        |column| (column_value(column, &ahead) - column_value(column, &behind)) / (2.0 * STEP);
    let changes: Vec<f64> = jacobian.columns().iter().map(change).collect();
    let mut predicted = vec![(0.0, 0.0); jacobian.rows().len()];
    for (row, column, value) in jacobian.entries() {
        predicted[row].0 += value * changes[column];
        predicted[row].1 += (value * changes[column]).abs();
    }
    for (row, (predicted, size)) in jacobian.rows().iter().zip(predicted) {
        let actual = (row_value(row, &ahead) - row_value(row, &behind)) / (2.0 * STEP);
        assert!(
            (predicted - actual).abs() <= 1e-7 * size + 1e-10,
            "{row}: {predicted} for {actual}"
        );
    }
}

/// A smart meter, an unmetered load with every fact, and each kind of sensor around the first line.
fn rich_metering(grid: &Grid) -> Metering {
    let phase = grid.is_three_phase().then_some(Phase::B);
    let quantities = [
        Quantity::ActivePowerKw,
        Quantity::ReactivePowerKvar,
        Quantity::CurrentA,
        Quantity::ActiveCurrentA,
        Quantity::ReactiveCurrentA,
    ];
    let loaded = &grid.loads()[0].place.bus;
    let line = grid.branches().iter().find(|branch| branch.bus(End::To) == loaded).unwrap();
    let from = line.bus(End::From);
    let sites = [Site::flow(from, loaded).on(phase), Site::flow(loaded, from), Site::from(0)];
    Metering::builder(grid)
        .metered([&grid.loads().last().unwrap().place.bus])
        .load(UnmeteredLoad::at(loaded).kvar_per_kw(0.4, 1.0).forecast_kw(9.0, 3.0))
        .sensors(
            sites.iter().flat_map(|site| quantities.map(|quantity| Sensor::new(quantity, site))),
        )
        .build()
        .unwrap()
}

#[test]
fn it_equals_finite_differences_on_random_grids() {
    for seed in 0..48 {
        let shape = [Shape::Tree, Shape::Chain, Shape::Star][seed as usize % 3];
        let feeder = RandomFeeder::new(14).shape(shape).loops(seed as usize / 24 * 2).seed(seed);
        let feeder = feeder.three_phase(seed % 2 == 1).delta_share(0.4).zero_injection_share(0.2);
        assert_equals_differences(&rich_metering(&feeder.build().unwrap()), seed);
    }
}

#[test]
fn it_equals_finite_differences_with_switches_transformers_and_open_ends() {
    for three_phase in [false, true] {
        let ohms = Impedance::ohms(2.0, 1.5);
        let transformer = Branch::transformer(3, 21, ohms)
            .windings(Winding::Delta, Winding::GroundedWye)
            .shift_deg(330.0)
            .ratio(0.98);
        let grid = (RandomFeeder::new(20).three_phase(three_phase).build().unwrap().to_builder())
            .buses((20..25).map(|bus| Bus::new(bus, 11.0)))
            .branches([Branch::switch(20, 5), Branch::switch(7, 12), transformer])
            .branch(
                Branch::line(21, 22, ohms)
                    .phases([Phase::C])
                    .charging(Admittance::siemens(0.0, 1e-4)),
            )
            .branch(Branch::switch(6, 23).phases([Phase::A, Phase::C]))
            .branch(Branch::line(4, 24, ohms).open_at(End::To))
            .loads((20..24).map(|bus| Load::new(bus, 30.0, 10.0)))
            .build()
            .unwrap();
        let phasor =
            Sensor::new(Quantity::VoltageAngleDeg, Place::new(9, three_phase.then_some(Phase::C)));
        for seed in 0..4 {
            assert_equals_differences(&rich_metering(&grid), seed);
            assert_equals_differences(
                &rich_metering(&grid).with_sensors([phasor.clone()]).unwrap(),
                seed,
            );
        }
        // With all loads read it is the power flow's Jacobian, which is regular. Of the three voltages that are
        // read at a balanced source, two are to spare.
        let state = PowerFlow::new(&grid).solve().unwrap();
        let jacobian =
            Jacobian::single(&Metering::builder(&grid).build().unwrap(), &state).unwrap();
        assert_eq!(jacobian.rows().len() - 2 * usize::from(three_phase), jacobian.columns().len());
        assert!(jacobian.condition_number().unwrap() < 1e10);
    }
}

#[test]
fn each_entry_equals_finite_differences_of_the_papers_injections() {
    let grid = RandomFeeder::new(9).loops(2).seed(4).build().unwrap();
    let state = PowerFlow::new(&grid).solve().unwrap();
    let jacobian = Jacobian::single(&Metering::builder(&grid).build().unwrap(), &state).unwrap();
    let number = |id: &Id| id.as_number().unwrap() as usize;
    // p + jq = diag(v)·conj(Y·v)
    let injection = |voltages: &[Complex64], bus: usize| {
        let currents = grid.branches().iter().map(|branch| {
            let [from, to] = [End::From, End::To].map(|end| number(branch.bus(end)));
            let (r, x) = branch.series_impedance().to_per_unit(11.0, 1.0);
            let sign = f64::from(from == bus) - f64::from(to == bus);
            (voltages[from] - voltages[to]) / Complex64::new(r, x) * sign
        });
        voltages[bus] * currents.sum::<Complex64>().conj()
    };
    let mut compared = 0;
    for (row, label) in jacobian.rows().iter().enumerate() {
        let JacobianRow::Reading { sensor, .. } = label else { continue };
        let part = match sensor.quantity {
            Quantity::ActivePowerKw => Part::Real,
            Quantity::ReactivePowerKvar => Part::Imaginary,
            _ => continue,
        };
        for column in 0..18 {
            let [ahead, behind] = [1e-4, -1e-4].map(|step| {
                let mut voltages: Vec<_> =
                    grid.places().map(|place| voltage(&state, &place)).collect();
                voltages[column % 9] += [Complex64::ONE, Complex64::I][column / 9] * step;
                -pick(injection(&voltages, number(sensor.site.bus().unwrap())), part)
            });
            assert!((jacobian.get(row, column).unwrap() - (ahead - behind) / 2e-4).abs() < 1e-8);
            compared += 1;
        }
    }
    assert_eq!(compared, 16 * 18);
}

#[test]
fn the_condition_number_tells_an_observable_layout_from_one_that_is_not() {
    let grid = RandomFeeder::new(5)
        .shape(Shape::Chain)
        .r_over_x(1.0)
        .voltage_drop_pu(0.1)
        .build()
        .unwrap();
    let condition = |metered: [u32; 2], unmetered: [u32; 2], snapshots| {
        let metering =
            Metering::builder(&grid).metered(metered).unmetered(unmetered).build().unwrap();
        let states =
            Simulation::new(&metering).snapshots(snapshots).load_variation(1.0).interval_s(3600.0);
        Jacobian::coupled(&metering, &states.run().unwrap().truth)
            .unwrap()
            .condition_number()
            .unwrap()
    };
    assert!(condition([2, 4], [1, 3], 2) < 1e10);
    assert!(condition([1, 2], [3, 4], 2) > 1e14);
    assert_eq!(condition([2, 4], [1, 3], 1), f64::INFINITY);
}

#[test]
fn unit_rows_take_a_short_line_out_of_the_condition_number() {
    let grid = feeders::ieee34();
    let state = PowerFlow::new(&grid).solve().unwrap();
    let plain = Jacobian::single(&Metering::builder(&grid).build().unwrap(), &state).unwrap();
    let scaled = plain.clone().with_unit_rows();
    let squares: f64 = scaled.singular_values().unwrap().iter().map(|value| value * value).sum();
    assert!((squares - 68.0).abs() < 1e-9);
    assert!(scaled.condition_number().unwrap() < plain.condition_number().unwrap());
}

#[test]
fn wrong_states_and_huge_dense_copies_are_refused() {
    let metering = Scenario::A.metering(&feeders::ieee34()).unwrap();
    let large = RandomFeeder::new(3000).shape(Shape::Star).build().unwrap();
    let state = PowerFlow::new(&large).solve().unwrap();
    assert!(matches!(Jacobian::coupled(&metering, &[]), Err(Error::InvalidOption { .. })));
    assert!(matches!(Jacobian::single(&metering, &state), Err(Error::InvalidMetering { .. })));
    let jacobian = Jacobian::single(&Metering::builder(&large).build().unwrap(), &state).unwrap();
    assert!(jacobian.entries().count() < 9 * 3000);
    assert!(matches!(jacobian.condition_number(), Err(Error::Unsupported { .. })));
}
