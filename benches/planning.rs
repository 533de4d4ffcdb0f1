//! Times meter placement and probing design, once each on one thread.
//!
//! With `FEEDERSCOPE_DATA` naming a folder that holds `grids/case533mt_hi.m`, the large grid is that one.
//! Otherwise it is a random feeder of as many buses.

use std::{error::Error, path::Path, time::Instant};

use feederscope::{
    Grid, Metering, UnmeteredLoad,
    feeders::{self, Scenario},
    formats,
    planning::{Inverter, Placement, Probing, Recommendation, Target},
    simulate::RandomFeeder,
};

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn time(name: &str, work: impl FnOnce() -> feederscope::Result<String>) -> Result {
    let start = Instant::now();
    let outcome = work()?;
    println!("  {name:<44}{:>7.2} s   {outcome}", start.elapsed().as_secs_f64());
    Ok(())
}

fn placed(advice: Recommendation) -> String {
    let (before, after) = (advice.before().error(), advice.after().error());
    format!("{} meters, error {before:.3e} to {after:.3e}", advice.additions().len())
}

fn probed(probing: &Probing) -> feederscope::Result<String> {
    let plan = probing.design()?;
    let (before, after) = (plan.before().error(), plan.after().error());
    Ok(format!("{} inverters, error {before:.3e} to {after:.3e}", plan.set_points()[0].len()))
}

/// Of the loads a fifth are unmetered, three tenths have a smart meter, and a tenth have solar as well.
fn large(name: &str, grid: &Grid) -> Result {
    println!("{name}");
    let loads = |digits: &'static [usize]| {
        let consumers = grid.loads().iter().filter(|load| load.p_kw > 0.0).enumerate();
        consumers.filter(move |(k, _)| digits.contains(&(k % 10))).map(|(_, load)| load)
    };
    let builder = Metering::builder(grid).metered(loads(&[1, 4, 8]).map(|load| &load.place));
    let constant = builder.clone().unmetered(loads(&[3, 7]).map(|load| &load.place)).build()?;
    let forecast = loads(&[3, 7]).map(|load| {
        UnmeteredLoad::at(&load.place)
            .drift(0.02 * load.p_kw, 0.01 * load.p_kw)
            .forecast_kw(load.p_kw, load.p_kw / 3.0)
            .kvar_per_kw(load.q_kvar / load.p_kw, 0.1 * load.p_kw)
    });
    let forecast = builder.loads(forecast).build()?;

    let placement = Placement::new(grid, &constant);
    time("path criterion", || placement.meet_criterion().map(placed))?;
    time("full rank", || placement.full_rank().map(placed))?;
    time("20 meters for the loads", || placement.best_within(20.0).map(placed))?;
    let for_voltages = placement.target(Target::all_voltages());
    time("20 meters for the voltages", || for_voltages.best_within(20.0).map(placed))?;
    let longer = Placement::new(grid, &forecast).snapshots(4);
    time("20 meters, forecasts, 4 snapshots", || longer.best_within(20.0).map(placed))?;

    for (name, metering) in
        [("probing, 4 steps", &constant), ("probing, 4 steps, forecasts", &forecast)]
    {
        let probing = Probing::new(grid, metering)
            .inverters(loads(&[4]).map(|load| Inverter::new(&load.place, 4.0 * load.p_kw)))
            .voltage_limits_pu(0.94..=1.02)
            .load_range(0.5..=1.5)
            .snapshots(4);
        time(name, || probed(&probing))?;
    }
    Ok(())
}

fn main() -> Result {
    println!("IEEE 34");
    let grid = feeders::ieee34();
    let placement = Placement::new(&grid, &Scenario::B.metering(&grid)?);
    time("path criterion, Scenario B", || placement.meet_criterion().map(placed))?;
    time("3 meters, Scenario B", || placement.best_within(3.0).map(placed))?;
    let sunny = [806, 822, 824, 832, 836, 846, 854, 864, 888].map(feederscope::Place::from);
    let solar = grid.loads().iter().filter(|load| sunny.contains(&load.place));
    let probing = Probing::new(&grid, &Scenario::C.metering(&grid)?)
        .inverters(solar.map(|load| Inverter::new(&load.place, 4.0 * load.p_kw)))
        .voltage_limits_pu(0.88..=1.10);
    time("probing, Scenario C, 2 steps", || probed(&probing))?;
    time("probing, Scenario C, 4 steps", || probed(&probing.snapshots(4)))?;

    match std::env::var_os("FEEDERSCOPE_DATA") {
        Some(folder) => {
            let case = std::fs::read(Path::new(&folder).join("grids/case533mt_hi.m"))?;
            large("case533mt_hi", &formats::read_grid(&case)?)
        }
        None => large("a random feeder of 533 buses", &RandomFeeder::new(533).build()?),
    }
}
