//! The experiments with noisy readings.

use std::fmt::Write;

use feederscope::{
    Accuracy, Grid, Loss, Metering, UnmeteredLoad,
    feeders::{self, Scenario},
    simulate::Simulation,
};
use feederscope_cli::{Result, terminal};

use crate::{
    plot::{self, Axis, Curve, Panel},
    setup::{Errors, Outcome, Solver, median, solar_plants},
};

const DRAWS_PER_RATIO: u64 = 20;
const RATIOS_DB: [u32; 8] = [20, 40, 60, 80, 100, 120, 140, 160];

/// The paper's sigmas, read as per unit of 1 MVA: 0.01 for a voltage and 0.015 for a power.
const PAPERS_METERS: Accuracy = Accuracy::exact().voltage_floor_pu(0.01).power_floor_kw(15.0);

/// The paper's weight of the coupling equations, 0.035, read as a sigma in the same way.
const PAPERS_DRIFT_KW: f64 = 35.0;

/// The true change of an unmetered load from one minute to the next, as a share of its power.
const TRUE_DRIFT: f64 = 0.01;

/// The minutes from 10:00 to 16:00, and the minutes over which one point of a curve is taken.
const MINUTES: usize = 360;
const MINUTES_PER_POINT: usize = 20;

/// A simulation with the scenario's solar plants, at power factors from 0.95 leading to 0.95 lagging.
fn simulation(metering: &Metering, scenario: Scenario) -> Simulation {
    let plants = solar_plants(metering.grid(), scenario).into_iter();
    let plain = Simulation::new(metering).solar_power_factor(0.95);
    plants.fold(plain, |simulation, (bus, capacity_kw)| simulation.solar(bus, capacity_kw))
}

/// A scenario's curves of voltage errors and of load errors.
#[derive(Default)]
struct Curves([Vec<Curve>; 2]);

impl Curves {
    fn add(&mut self, label: &str, solver: Solver, colour: usize, errors: &[(f64, Errors)]) {
        for (kind, curves) in self.0.iter_mut().enumerate() {
            let points = errors.iter().map(|(x, errors)| (*x, errors.rmse()[kind])).collect();
            curves.push(Curve {
                label: label.into(),
                colour,
                dashed: solver.is_relaxation(),
                points,
            });
        }
    }

    fn panels(self, scenario: Scenario, x: Axis) -> impl Iterator<Item = Panel> {
        let kinds = [("voltage phasors", "RMSE (pu)"), ("unmetered loads", "RMSE (kVA)")];
        kinds.into_iter().zip(self.0).map(move |((what, unit), curves)| Panel {
            title: format!("Scenario {scenario}: {what}"),
            x,
            y: Axis::decades(unit),
            filled: false,
            curves,
        })
    }
}

/// The error of two snapshots at noon with constant unmetered loads, where each reading's sigma is its value
/// times `10^(−SNR / 20)`.
pub fn snr(seed: u64) -> Result<Outcome> {
    let grid = feeders::ieee34();
    let progress = terminal::progress(2 * 2 * RATIOS_DB.len(), "error against SNR");
    let mut table = String::from(
        "scenario,method,snr_db,draws,failures,voltage_rmse_pu,load_rmse_kva,median_load_error_kva\n",
    );
    let (mut panels, mut summary) = (Vec::new(), Vec::new());
    for scenario in [Scenario::A, Scenario::C] {
        let metering = scenario.metering(&grid)?;
        let mut curves = Curves::default();
        let solvers = [Solver::Default(Loss::LeastSquares), Solver::Relaxation(Loss::LeastSquares)];
        for (colour, solver) in solvers.into_iter().enumerate() {
            let mut points = Vec::new();
            for ratio_db in RATIOS_DB.map(f64::from) {
                let percent = 100.0 * 10_f64.powf(-ratio_db / 20.0);
                let meters = Accuracy::exact().voltage_percent(percent).power_percent(percent);
                let mut errors = Errors::default();
                for draw in 0..DRAWS_PER_RATIO {
                    let seed = seed.wrapping_mul(DRAWS_PER_RATIO).wrapping_add(draw);
                    let run = simulation(&metering, scenario).accuracy(meters).seed(seed).run()?;
                    errors.add(solver.errors(&metering, &run.snapshots, &run.truth)?.as_ref());
                }
                let ([error_pu, error_kva], failures) = (errors.rmse(), errors.failures);
                let name = solver.name();
                writeln!(
                    table,
                    "{scenario},{name},{ratio_db},{DRAWS_PER_RATIO},{failures},{error_pu:.3e},{error_kva:.3e},{:.3e}",
                    median(&errors.loads_kva)
                )?;
                points.push((ratio_db, errors));
                progress.inc(1);
            }
            let shown = [2, RATIOS_DB.len() - 1]
                .map(|k| format!("at {} dB {}", points[k].0, brief(&points[k].1)));
            summary.push(format!(
                "Scenario {scenario}, {:10}: {}",
                solver.name(),
                shown.join("; ")
            ));
            curves.add(solver.name(), solver, colour, &points);
        }
        panels.extend(curves.panels(scenario, Axis::linear("SNR of each reading (dB)")));
    }
    Ok(Outcome { table, plot: plot::draw(&panels)?, summary })
}

fn brief(errors: &Errors) -> String {
    let [error_pu, error_kva] = errors.rmse();
    match errors.failures {
        0 => format!("{error_pu:.1e} pu, {error_kva:.1} kVA"),
        failures => {
            format!("{error_pu:.1e} pu, {error_kva:.1} kVA, and {failures} without an answer")
        }
    }
}

/// The scenario's metering, with the drift that `drift` gives for a load's nominal active or reactive power.
fn drifting(grid: &Grid, scenario: Scenario, drift: impl Fn(f64) -> f64) -> Result<Metering> {
    let loads = (grid.loads().iter())
        .filter(|load| scenario.unmetered().iter().any(|bus| load.place == bus.into()))
        .map(|load| UnmeteredLoad::at(&load.place).drift(drift(load.p_kw), drift(load.q_kvar)));
    Ok(Metering::builder(grid).metered(scenario.metered()).loads(loads).build()?)
}

/// The error of WLS and of WLAV on each pair of minutes from 10:00 to 16:00, with the paper's sigmas.
pub fn day(seed: u64) -> Result<Outcome> {
    let grid = feeders::ieee34();
    let progress = terminal::progress(2 * 4 * MINUTES / 2, "WLS against WLAV");
    let mut table =
        String::from("scenario,method,loss,from,windows,failures,voltage_rmse_pu,load_rmse_kva\n");
    let (mut panels, mut summary) = (Vec::new(), Vec::new());
    let losses = [("WLS", Loss::LeastSquares), ("WLAV", Loss::LeastAbsolute)];
    for scenario in [Scenario::A, Scenario::C] {
        let truth = simulation(&drifting(&grid, scenario, |power| TRUE_DRIFT * power)?, scenario);
        let run =
            truth.start_hour(10.0).snapshots(MINUTES).accuracy(PAPERS_METERS).seed(seed).run()?;
        let assumed = drifting(&grid, scenario, |_| PAPERS_DRIFT_KW)?;
        let mut curves = Curves::default();
        let solvers = losses.iter().flat_map(|&(name, loss)| {
            [(name, Solver::Default(loss)), (name, Solver::Relaxation(loss))]
        });
        for (colour, (loss, solver)) in solvers.enumerate() {
            let (mut points, mut whole_day) = (Vec::new(), Errors::default());
            for first in (0..MINUTES).step_by(MINUTES_PER_POINT) {
                let mut errors = Errors::default();
                for pair in (first..first + MINUTES_PER_POINT).step_by(2).map(|t| t..t + 2) {
                    errors.add(
                        solver
                            .errors(&assumed, &run.snapshots[pair.clone()], &run.truth[pair])?
                            .as_ref(),
                    );
                    progress.inc(1);
                }
                let ([error_pu, error_kva], failures) = (errors.rmse(), errors.failures);
                let (name, from, windows) =
                    (solver.name(), &run.snapshots[first].label, MINUTES_PER_POINT / 2);
                writeln!(
                    table,
                    "{scenario},{name},{loss},{from},{windows},{failures},{error_pu:.3e},{error_kva:.3e}"
                )?;
                whole_day.add(Some(&errors));
                points.push((10.0 + (first + MINUTES_PER_POINT / 2) as f64 / 60.0, errors));
            }
            let label = format!("{}, {loss}", solver.name());
            summary.push(format!("Scenario {scenario}, {label:16}: {}", brief(&whole_day)));
            curves.add(&label, solver, colour, &points);
        }
        panels.extend(curves.panels(scenario, Axis::linear("hour of the day")));
    }
    Ok(Outcome { table, plot: plot::draw(&panels)?, summary })
}
