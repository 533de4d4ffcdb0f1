//! The built-in feeder and its scenarios.

use feederscope::{
    Id, PowerFlow, Quantity,
    feeders::{self, Scenario},
    formats,
};

#[test]
fn the_buses_are_in_the_order_of_the_papers_numbers() {
    let grid = feeders::ieee34();
    let ids = |numbers: [usize; 4]| numbers.map(|number| grid.buses()[number].id.clone());
    let listed = |buses: &[u32]| buses.iter().map(Id::from).collect::<Vec<_>>();
    assert_eq!(listed(Scenario::A.metered()), ids([6, 19, 29, 33]));
    assert_eq!(listed(Scenario::A.unmetered()), ids([4, 11, 21, 25]));
    assert!(grid.is_radial());
}

#[test]
fn a_scenario_reads_voltage_at_the_substation_and_its_meters() {
    let grid = feeders::ieee34();
    for scenario in [Scenario::A, Scenario::B, Scenario::C] {
        let metering = scenario.metering(&grid).unwrap();
        let count = |quantity| metering.sensors().filter(|s| s.quantity == quantity).count();
        assert_eq!(count(Quantity::VoltagePu), 5);
        assert_eq!(count(Quantity::ActivePowerKw), 33 - scenario.unmetered().len());
        assert_eq!(metering.unmetered().count(), scenario.unmetered().len());
    }
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn the_feeder_has_the_power_flow_of_its_case_file() {
    let folder = std::env::var("FEEDERSCOPE_DATA").expect("FEEDERSCOPE_DATA is set");
    let bytes = std::fs::read(format!("{folder}/grids/ieee34.m")).unwrap();
    let from_file = PowerFlow::new(&formats::read_grid(&bytes).unwrap()).solve().unwrap();
    let grid = feeders::ieee34();
    let built_in = PowerFlow::new(&grid).solve().unwrap();
    for place in grid.places() {
        let [own, other] = [&built_in, &from_file].map(|state| state.voltage(&place).unwrap());
        assert!((own.magnitude_pu - other.magnitude_pu).abs() < 1e-10, "{place}");
        assert!((own.angle_deg - other.angle_deg).abs() < 1e-8, "{place}");
    }
}
