//! The probing case of Scenario C, and checks of a plan that use nothing of the design.

// Each test file uses a part of it.
#![allow(dead_code)]

use feederscope::{
    Accuracy, Grid, PowerFlow,
    feeders::{self, Scenario},
    planning::{Inverter, Probing, SetPoint},
};

pub const METERS: Accuracy = Accuracy::exact().voltage_percent(0.1);
pub const LIMITS: (f64, f64) = (0.88, 1.10);

/// Each bus with solar and its kW: four times its load.
pub fn solar(grid: &Grid) -> [(u32, f64); 9] {
    let load =
        |bus: u32| grid.loads().iter().find(|load| load.place.bus == bus.into()).unwrap().p_kw;
    [806, 822, 824, 832, 836, 846, 854, 864, 888].map(|bus| (bus, 4.0 * load(bus)))
}

/// Scenario C with its solar, each inverter changed by `limit`, which is given its available kW.
pub fn scenario_c(limit: impl Fn(Inverter, f64) -> Inverter) -> Probing {
    let grid = feeders::ieee34();
    Probing::new(&grid, &Scenario::C.metering(&grid).unwrap())
        .inverters(
            solar(&grid).map(|(bus, kw)| limit(Inverter::new(bus, kw).min_power_factor(0.9), kw)),
        )
        .voltage_limits_pu(LIMITS.0..=LIMITS.1)
        .accuracy(METERS)
}

/// The grid's own loads with the inverters at their set-points.
pub fn flow(grid: &Grid, set_points: &[SetPoint]) -> PowerFlow {
    let mut flow = PowerFlow::new(grid);
    for point in set_points {
        flow.add_load(&point.place, -point.output_kw, -point.output_kvar).unwrap();
    }
    flow
}
