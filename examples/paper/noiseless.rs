//! The experiments with exact readings.

use std::fmt::Write;

use feederscope::{
    Accuracy, Grid, GridState, Id, Jacobian, Loss, PowerFlow,
    feeders::{self, Scenario},
    simulate,
};
use feederscope_cli::{Result, terminal};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{
    plot::{self, Axis, Curve, Panel},
    setup::{Outcome, Solver, median, solar_plants},
};

const STATE_PAIRS: usize = 1000;
const DRAWS_PER_BETA: usize = 50;

/// The width of a histogram's bin, in decades.
const BIN: f64 = 0.25;

/// A success has every voltage phasor within the first figure in pu, or every unmetered load within the
/// second in kVA.
const SUCCESS: [f64; 2] = [1e-3, 1.0];

/// The power flow at nominal loads. For each plant, `output` gives its share of capacity, and 1 or −1 for a
/// power factor of 0.9 lagging (it supplies reactive power) or leading.
fn state(
    grid: &Grid,
    plants: &[(Id, f64)],
    mut output: impl FnMut() -> (f64, f64),
) -> Result<GridState> {
    let mut flow = PowerFlow::new(grid);
    for (bus, capacity_kw) in plants {
        let (share, sign) = output();
        let p_kw = share * capacity_kw;
        flow.add_load(bus, -p_kw, -sign * p_kw * 0.9_f64.acos().tan())?;
    }
    Ok(flow.solve()?)
}

/// The condition number of `J(v, v′)`, with all plants at full output in `v` and at random in `v′`.
pub fn condition(seed: u64) -> Result<Outcome> {
    let grid = feeders::ieee34();
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let progress = terminal::progress(2 * STATE_PAIRS, "condition numbers");
    let mut table = String::from("scenario,pair,condition_number,with_unit_rows\n");
    let mut panels =
        ["In per unit of 1 MVA", "With each row scaled to length one"].map(|title| Panel {
            title: title.into(),
            x: Axis::decades("condition number of the coupled Jacobian"),
            y: Axis::linear("state pairs of 1,000, per quarter decade"),
            filled: true,
            curves: Vec::new(),
        });
    let mut summary = Vec::new();
    for (scenario, verdict) in [(Scenario::A, "meets"), (Scenario::B, "fails")] {
        let (metering, plants) = (scenario.metering(&grid)?, solar_plants(&grid, scenario));
        let full = state(&grid, &plants, || (1.0, 1.0))?;
        let (mut plain, mut scaled) = (Vec::new(), Vec::new());
        for pair in 0..STATE_PAIRS {
            let draw = || (random.random(), if random.random() { 1.0 } else { -1.0 });
            let states = [full.clone(), state(&grid, &plants, draw)?];
            let jacobian = Jacobian::coupled(&metering, &states)?;
            plain.push(jacobian.condition_number()?);
            scaled.push(jacobian.with_unit_rows().condition_number()?);
            writeln!(table, "{scenario},{pair},{:.4e},{:.4e}", plain[pair], scaled[pair])?;
            progress.inc(1);
        }
        summary.push(format!(
            "Scenario {scenario}: median {:.1e}, and {:.1e} with rows of length one",
            median(&plain),
            median(&scaled)
        ));
        for (Panel { curves, .. }, numbers) in panels.iter_mut().zip([plain, scaled]) {
            let label = format!("Scenario {scenario}, which {verdict} the criterion");
            let points = histogram(&numbers);
            curves.push(Curve { label, colour: curves.len(), dashed: false, points });
        }
    }
    Ok(Outcome { table, plot: plot::draw(&panels)?, summary })
}

/// The outline of a histogram on a logarithmic axis. An infinite number counts in the last bin.
fn histogram(numbers: &[f64]) -> Vec<(f64, f64)> {
    let last = numbers.iter().copied().filter(|number| number.is_finite()).fold(1.0, f64::max);
    let bins: Vec<i32> =
        numbers.iter().map(|number| (number.min(last).log10() / BIN) as i32).collect();
    let (first, last) =
        bins.iter().fold((i32::MAX, 0), |(low, high), &bin| (low.min(bin), high.max(bin)));
    let count = |bin: i32| bins.iter().filter(|&&other| other == bin).count() as f64;
    (first..=last + 1)
        .flat_map(|bin| {
            [count(bin - 1), count(bin)].map(|height| (10_f64.powf(f64::from(bin) * BIN), height))
        })
        .collect()
}

/// How often exact readings of two states give them back, when each plant is curtailed by `β·z` in the second,
/// with `z` uniform from 0 to 0.1.
pub fn success(seed: u64) -> Result<Outcome> {
    let grid = feeders::ieee34();
    let progress = terminal::progress(2 * 2 * 10 * DRAWS_PER_BETA, "success against beta");
    let mut table = String::from(
        "scenario,method,beta,draws,voltage_successes,load_successes,failures,\
         median_voltage_error_pu,median_load_error_kva\n",
    );
    let (mut panels, mut summary) = (Vec::new(), Vec::new());
    for scenario in [Scenario::A, Scenario::C] {
        let (metering, plants) = (scenario.metering(&grid)?, solar_plants(&grid, scenario));
        let full = state(&grid, &plants, || (1.0, 1.0))?;
        let read =
            |state: &GridState| simulate::readings(&metering, state, &Accuracy::exact(), seed);
        let before = read(&full)?;
        let mut curves = [Vec::new(), Vec::new()];
        for (colour, solver) in
            [Solver::Default(Loss::LeastSquares), Solver::ExactRelaxation].into_iter().enumerate()
        {
            // Both solvers get the same draws.
            let mut random = ChaCha8Rng::seed_from_u64(seed);
            let (mut points, mut all) = ([Vec::new(), Vec::new()], Vec::new());
            for beta in (1..=10).map(|tenths| f64::from(tenths) / 10.0) {
                let mut largest = Vec::new();
                for _ in 0..DRAWS_PER_BETA {
                    let draw = || (1.0 - beta * random.random_range(0.0..0.1), 1.0);
                    let truth = [full.clone(), state(&grid, &plants, draw)?];
                    let errors =
                        solver.errors(&metering, &[before.clone(), read(&truth[1])?], &truth)?;
                    largest.push(errors.map_or([f64::INFINITY; 2], |errors| errors.largest()));
                    progress.inc(1);
                }
                let ([voltages, loads], [error_pu, error_kva]) = tally(&largest);
                let failures = largest.iter().filter(|errors| errors[0].is_infinite()).count();
                writeln!(
                    table,
                    "{scenario},{},{beta},{DRAWS_PER_BETA},{voltages},{loads},{failures},{error_pu:.3e},{error_kva:.3e}",
                    solver.name()
                )?;
                for (points, successes) in points.iter_mut().zip([voltages, loads]) {
                    points.push((beta, 100.0 * successes as f64 / DRAWS_PER_BETA as f64));
                }
                all.extend(largest);
            }
            let ([voltages, loads], [error_pu, error_kva]) = tally(&all);
            summary.push(format!(
                "Scenario {scenario}, {:10}: of {} draws, {voltages:3} give the voltages and {loads:3} the loads; \
                 median errors {error_pu:.1e} pu, {error_kva:.1e} kVA",
                solver.name(),
                all.len()
            ));
            for (curves, points) in curves.iter_mut().zip(points) {
                let label = solver.name().into();
                curves.push(Curve { label, colour, dashed: solver.is_relaxation(), points });
            }
        }
        let goals = [
            format!("voltages within {} pu", SUCCESS[0]),
            format!("unmetered loads within {} kVA", SUCCESS[1]),
        ];
        panels.extend(goals.into_iter().zip(curves).map(|(goal, curves)| Panel {
            title: format!("Scenario {scenario}: all {goal}"),
            x: Axis::linear("β (solar is curtailed by up to β × 10 %)"),
            y: Axis::percent("successes in 50 draws (%)"),
            filled: false,
            curves,
        }));
    }
    Ok(Outcome { table, plot: plot::draw(&panels)?, summary })
}

/// The successes and the median, of the draws' largest voltage errors and of their largest load errors.
fn tally(largest: &[[f64; 2]]) -> ([usize; 2], [f64; 2]) {
    let of = |kind: usize| largest.iter().map(move |errors| errors[kind]);
    (
        [0, 1].map(|kind| of(kind).filter(|&error| error <= SUCCESS[kind]).count()),
        [0, 1].map(|kind| median(&of(kind).collect::<Vec<_>>())),
    )
}
