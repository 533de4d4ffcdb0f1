//! Random feeders, profiles, runs and noise.

use feederscope::{
    Accuracy, Error, Metering, Phase, PowerFlow, UnmeteredLoad,
    feeders::{self, Scenario},
    simulate::{self, RandomFeeder, Shape, Simulation},
};

fn mean_and_sigma(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    (mean, (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
}

#[test]
fn feeders_of_every_shape_and_size_have_the_voltage_drop_asked_for() {
    for shape in [Shape::Tree, Shape::Chain, Shape::Star] {
        for (buses, three_phase) in [(2, false), (30, false), (30, true), (20_000, false)] {
            let feeder = RandomFeeder::new(buses).shape(shape).three_phase(three_phase);
            let grid = feeder.delta_share(0.3).seed(buses as u64).build().unwrap();
            assert!(grid.is_radial() && grid.buses().len() == buses);
            let drop = 1.0 - PowerFlow::new(&grid).solve().unwrap().voltage_range_pu().0;
            let most = if three_phase { 0.1 } else { 0.055 };
            assert!((0.05..most).contains(&drop), "{shape:?} of {buses}: {drop}");
        }
    }
}

#[test]
fn a_feeder_follows_its_options() {
    let feeder = RandomFeeder::new(2000).loops(5).r_over_x(2.0).zero_injection_share(0.3);
    let grid = feeder.build().unwrap();
    assert!(!grid.is_radial() && grid.branches().len() == 2004);
    assert!((1320..1480).contains(&grid.loads().len()));
    for branch in grid.branches() {
        let (r, x) = branch.series_impedance().to_per_unit(11.0, 1.0);
        assert!((r / x - 2.0).abs() < 1e-12);
    }
    assert_eq!(feeder.build().unwrap().branches(), grid.branches());
    assert_ne!(feeder.seed(1).build().unwrap().branches(), grid.branches());
    assert_eq!(RandomFeeder::new(5).loops(6).build().unwrap().branches().len(), 10);
    assert!(RandomFeeder::new(1).build().is_ok());
}

#[test]
fn options_out_of_range_are_refused() {
    let feeder = || RandomFeeder::new(5);
    let feeders = [
        RandomFeeder::new(0),
        feeder().loops(7),
        feeder().r_over_x(f64::NAN),
        feeder().zero_injection_share(1.5),
        feeder().voltage_drop_pu(0.5),
    ];
    for feeder in feeders {
        assert!(matches!(feeder.build(), Err(Error::InvalidOption { .. })), "{feeder:?}");
    }
    let run = || Simulation::new(&Scenario::A.metering(&feeders::ieee34()).unwrap());
    let runs = [
        run().snapshots(0),
        run().interval_s(0.0),
        run().start_hour(f64::NAN),
        run().solar(822, -1.0),
        run().accuracy(Accuracy::exact().power_percent(-1.0)),
    ];
    for run in runs {
        assert!(matches!(run.run(), Err(Error::InvalidOption { .. })), "{run:?}");
    }
    assert!(matches!(run().solar(1, 5.0).run(), Err(Error::UnknownBus { .. })));
}

#[test]
fn noise_is_standard_normal_in_units_of_the_stated_sigma() {
    let grid = RandomFeeder::new(2000).build().unwrap();
    let metering = Metering::builder(&grid).metered(1..2000).build().unwrap();
    let state = PowerFlow::new(&grid).solve().unwrap();
    let accuracy = Accuracy::exact().voltage_percent(0.2).power_percent(1.0);
    let readings = simulate::readings(&metering, &state, &accuracy, 3).unwrap().readings;
    let errors: Vec<f64> =
        readings.iter().map(|r| (r.value - state.read(&r.sensor).unwrap()) / r.sigma).collect();
    let (mean, sigma) = mean_and_sigma(&errors);
    assert!(mean.abs() < 0.05 && (sigma - 1.0).abs() < 0.04, "{mean} ± {sigma}");
    for exact in simulate::readings(&metering, &state, &Accuracy::exact(), 3).unwrap().readings {
        assert_eq!((exact.value, exact.sigma), (state.read(&exact.sensor).unwrap(), 0.0));
    }
}

#[test]
fn unmetered_loads_walk_with_their_drift() {
    let metering = Metering::builder(&feeders::ieee34())
        .unmetered([820])
        .load(UnmeteredLoad::at(844).drift(2.0, 1.0))
        .load(UnmeteredLoad::at(860).drift_rate(1.0, 0.0, 15.0))
        .build()
        .unwrap();
    let run = Simulation::new(&metering).snapshots(1000).run().unwrap();
    let step_sigma = |bus: u32| {
        let load = |t: usize| run.truth[t].load(bus).unwrap().p_kw;
        mean_and_sigma(&(1..1000).map(|t| load(t) - load(t - 1)).collect::<Vec<_>>()).1
    };
    assert!((run.truth[0].load(844).unwrap().p_kw - 432.0).abs() < 1e-6);
    assert!(step_sigma(820) < 1e-6);
    assert!((step_sigma(844) - 2.0).abs() < 0.2 && (step_sigma(860) - 2.0).abs() < 0.2);
    assert!(step_sigma(890) > 10.0);
    assert_eq!(run.snapshots[999].label, "day 2 04:39");
}

#[test]
fn solar_plants_add_to_their_bus_and_meters_do_not_change_the_truth() {
    let grid = RandomFeeder::new(8).three_phase(true).delta_share(0.5).build().unwrap();
    let metering = Metering::builder(&grid).build().unwrap();
    let plain = Simulation::new(&metering).snapshots(20);
    let sunny = plain.clone().accuracy(Accuracy::class(1.0)).solar_power_factor(0.9);
    let sunny = sunny.solar(3, 30.0).solar((5, Phase::B), 10.0).run().unwrap();
    for (without, with) in plain.run().unwrap().truth.iter().zip(&sunny.truth) {
        for (bus, capacity_kw) in [(2, 0.0), (3, 30.0), (5, 10.0)] {
            let (before, after) = (without.load(bus).unwrap(), with.load(bus).unwrap());
            let output_kw = before.p_kw - after.p_kw;
            assert!((0.19 * capacity_kw - 1e-6..capacity_kw + 1e-6).contains(&output_kw));
            assert!((before.q_kvar - after.q_kvar).abs() < 0.485 * output_kw + 1e-6);
        }
    }
}

#[test]
fn profiles_have_a_day_and_a_night() {
    let days = |hour: f64| (0..500).map(move |day| f64::from(day) * 24.0 + hour);
    let mean_load = |hour| mean_and_sigma(&simulate::load_profile(days(hour), 1)).0;
    assert!((mean_load(19.0) - 1.0).abs() < 0.04 && (mean_load(2.0) - 0.35).abs() < 0.02);
    assert!(simulate::solar_profile(days(2.0), 1).iter().all(|&share| share == 0.0));
    assert!(simulate::solar_profile(days(12.0), 1).iter().all(|s| (0.2..=1.0).contains(s)));
}
