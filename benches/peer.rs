//! Our side of the comparison with other tools. Run `bash benches/peers.sh`, which starts it with `--serve`.
//!
//! It answers each line of JSON on standard input with one line on standard output. So the driver can time the
//! tools in turn, and no start of a process or parsing is timed.

use std::{
    collections::{HashMap, HashSet},
    fs,
    hint::black_box,
    io::{self, Write},
    ops::ControlFlow,
    time::Instant,
};

use feederscope::{
    CoupledEstimator, End, Estimate, Grid, GridBuilder, GridState, Id, Metering, Part, Place,
    PowerFlow, Quantity, Selection, Sensor, Snapshot, Status, UnmeteredLoad, feeders, formats,
    learning::Learner,
    sdp::{Relaxation, RelaxationOptions, Unknown},
    simulate::RandomFeeder,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

/// One load in so many is constant, and has no meter in the coupled problems.
const UNMETERED_EVERY: usize = 5;
/// The largest share by which any other load changes between the two snapshots.
const LOAD_CHANGE: f64 = 0.3;

fn text<'a>(request: &'a Value, key: &str) -> Outcome<&'a str> {
    Ok(request[key].as_str().ok_or_else(|| format!("the request needs the text `{key}`"))?)
}

fn number(request: &Value, key: &str) -> Outcome<f64> {
    Ok(request[key].as_f64().ok_or_else(|| format!("the request needs the number `{key}`"))?)
}

fn file(request: &Value, key: &str) -> Outcome<Vec<u8>> {
    let path = text(request, key)?;
    Ok(fs::read(path).map_err(|error| format!("{path}: {error}"))?)
}

/// The shortest time, in seconds, of the runs that fit into `burst_s`. Neither `setup` nor a drop is timed.
fn shortest<I, O>(
    request: &Value,
    mut setup: impl FnMut() -> I,
    mut work: impl FnMut(I) -> Outcome<O>,
) -> Outcome<f64> {
    let (burst_s, begun, mut best) = (number(request, "burst_s")?, Instant::now(), f64::INFINITY);
    loop {
        let input = setup();
        let start = Instant::now();
        let _output = black_box(work(input)?);
        best = best.min(start.elapsed().as_secs_f64());
        if begun.elapsed().as_secs_f64() >= burst_s {
            return Ok(best);
        }
    }
}

/// `[magnitude_pu, angle_deg, p_kw, q_kvar]` at each place, bus by bus and phase by phase.
fn places(state: &GridState) -> Outcome<Vec<[f64; 4]>> {
    let row = |place: Place| {
        let (voltage, load) = (state.voltage(&place)?, state.load(&place)?);
        Ok([voltage.magnitude_pu, voltage.angle_deg, load.p_kw, load.q_kvar])
    };
    state.grid().places().map(row).collect()
}

/// A grid in per unit of 1 MVA, with two power flows. Buses are given by their positions.
fn export(request: &Value) -> Outcome<Value> {
    let grid = match text(request, "grid")? {
        "ieee34" => feeders::ieee34(),
        "random" => RandomFeeder::new(number(request, "buses")? as usize)
            .loops(number(request, "loops")? as usize)
            .seed(1)
            .build()?,
        _ if request["three_phase"] == true => {
            formats::read_three_phase_grid(file(request, "grid")?)?
        }
        _ => formats::read_grid(file(request, "grid")?)?,
    };
    let index: HashMap<&Id, usize> = grid.buses().iter().map(|bus| &bus.id).zip(0..).collect();
    let (kv, base) = (|bus: usize| grid.buses()[bus].nominal_kv, grid.base_mva());
    let branches = grid.branches().iter().filter(|branch| branch.is_closed()).map(|branch| {
        let [from, to] = [End::From, End::To].map(|end| index[branch.bus(end)]);
        let (r, x) = branch.series_impedance().to_per_unit(kv(to), base);
        let (g, b) = branch.total_charging().to_per_unit(kv(to), base);
        let (ratio, shift) = (branch.off_nominal_ratio(), branch.phase_shift_deg());
        json!([from, to, r / base, x / base, g * base, b * base, ratio, shift])
    });
    let shunts = grid.shunts().iter().map(|shunt| {
        let bus = index[&shunt.place.bus];
        let (g, b) = shunt.admittance.to_per_unit(kv(bus), base);
        json!([bus, g * base, b * base])
    });
    let source = &grid.sources()[0].bus;
    let generators = grid.generators().iter().map(|generator| &generator.bus);
    let injecting = grid.loads().iter().map(|load| &load.place.bus).chain(generators);
    let mut loaded: Vec<_> = injecting.filter(|bus| *bus != source).map(|bus| index[bus]).collect();
    loaded.sort_unstable();
    loaded.dedup();
    let constant: Vec<_> =
        loaded.chunks_exact(UNMETERED_EVERY).map(|group| group[UNMETERED_EVERY - 1]).collect();

    let (mut flow, mut random) = (PowerFlow::new(&grid), ChaCha8Rng::seed_from_u64(1));
    let first = flow.solve()?;
    for load in grid.loads() {
        if constant.binary_search(&index[&load.place.bus]).is_err() {
            let change = random.random_range(-LOAD_CHANGE..LOAD_CHANGE);
            flow.add_load(&load.place, change * load.p_kw, change * load.q_kvar)?;
        }
    }
    Ok(json!({
        "ids": grid.buses().iter().map(|bus| bus.id.as_number()).collect::<Vec<_>>(),
        "kv": grid.buses().iter().map(|bus| bus.nominal_kv).collect::<Vec<_>>(),
        "branches": branches.collect::<Vec<_>>(),
        "shunts": shunts.collect::<Vec<_>>(),
        "source": index[source],
        "loaded": loaded,
        "constant": constant,
        "states": [places(&first)?, places(&flow.solve()?)?],
    }))
}

/// Readings on a grid, and an estimator that has been prepared for them.
struct Problem {
    grid: Grid,
    snapshots: Vec<Snapshot>,
    estimator: CoupledEstimator,
}

impl Problem {
    fn new(grid: &Grid, snapshots: Vec<Snapshot>, loads: Vec<UnmeteredLoad>) -> Outcome<Self> {
        let metering = Metering::builder(grid).read_in(&snapshots).loads(loads).build()?;
        let estimator = CoupledEstimator::new(grid, &metering)?;
        Ok(Self { grid: grid.clone(), snapshots, estimator })
    }

    fn solve(&self) -> Outcome<Estimate> {
        Ok(self.estimator.solve(&self.snapshots)?)
    }

    /// Solves its snapshots window by window, and shows `each` every estimate.
    fn series(&self, window: usize, mut each: impl FnMut(Estimate) -> Outcome<()>) -> Outcome<()> {
        let mut outcome = Ok(());
        let ended = self.estimator.solve_series(&self.snapshots, window, |_, estimate| {
            outcome = estimate.map_err(Into::into).and_then(&mut each);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        outcome.and(ended.map_err(Into::into))
    }

    /// Times that, with `nothing` read out, with `all` that a table of the buses holds, or with the `checks` too.
    fn time_series(&self, request: &Value) -> Outcome<f64> {
        let columns = |place: Place| {
            let [active, reactive] = Sensor::power(&place);
            [
                Sensor::voltage(&place),
                Sensor::new(Quantity::VoltageAngleDeg, place),
                active,
                reactive,
            ]
        };
        let all = Selection::new(&self.grid, self.grid.places().flat_map(columns))?;
        let (window, read_out) = (number(request, "window")? as usize, text(request, "read_out")?);
        let read = |estimate: Estimate| {
            if read_out != "nothing" {
                black_box((estimate.values(&all)?, estimate.sigmas(&all)?));
            }
            if read_out == "checks" {
                black_box((estimate.undetermined(), estimate.residuals(), estimate.chi_square()));
            }
            Ok(())
        };
        shortest(request, || (), |()| self.series(window, read))
    }

    /// Learns from its snapshots, with the audit, and reads out every unmetered load.
    fn learn(&self) -> Outcome<()> {
        let metering = Metering::builder(&self.grid).read_in(&self.snapshots).build()?;
        let estimate = Learner::new(&self.grid, &metering)?.learn(&self.snapshots)?.estimate();
        let loads = Selection::new(&self.grid, metering.unmetered().flat_map(Sensor::power))?;
        black_box((estimate.values(&loads)?, estimate.sigmas(&loads)?));
        Ok(())
    }

    /// Everything from the grid's parts to the estimate. It is for problems without unmetered loads.
    fn solve_cold(&self, parts: GridBuilder) -> Outcome<(Estimate, CoupledEstimator, Metering)> {
        let grid = parts.build()?;
        let metering = Metering::builder(&grid).read_in(&self.snapshots).build()?;
        let estimator = CoupledEstimator::new(&grid, &metering)?;
        Ok((estimator.solve(&self.snapshots)?, estimator, metering))
    }
}

/// The problems of two inputs of power-grid-model, which differ only in their readings.
fn load(request: &Value) -> Outcome<HashMap<&'static str, Problem>> {
    let read = |key| -> Outcome<_> {
        let model = formats::read_pgm(file(request, key)?)?;
        let mut run = model.three_phase(request["three_phase"] == true).runs()?.remove(0);
        match run.unused.first() {
            Some(unused) => Err(unused.to_string().into()),
            None => Ok((run.grid, run.snapshots.remove(0))),
        }
    };
    let ((grid, first), (_, second)) = (read("first")?, read("second")?);
    let single = Problem::new(&grid, vec![first.clone()], Vec::new())?;

    let listed = request["unmetered"].as_array().ok_or("the request needs the list `unmetered`")?;
    let buses: HashSet<Id> = listed.iter().filter_map(Value::as_i64).map(Id::from).collect();
    let window = [first, second].map(|snapshot| {
        Snapshot::new(snapshot.readings.into_iter().filter(|reading| {
            let is_power = matches!(
                reading.sensor.quantity,
                Quantity::ActivePowerKw | Quantity::ReactivePowerKvar
            );
            !(is_power && reading.sensor.site.bus().is_some_and(|bus| buses.contains(bus)))
        }))
    });
    let unmetered = || grid.loads().iter().filter(|load| buses.contains(&load.place.bus));
    let bare = unmetered().map(|load| UnmeteredLoad::at(&load.place));
    let with_priors = unmetered().map(|load| {
        let size = load.p_kw.hypot(load.q_kvar);
        let slow = UnmeteredLoad::at(&load.place).drift(0.02 * size, 0.01 * size);
        let forecast = slow.forecast_kw(load.p_kw, 0.3 * size);
        match load.q_kvar / load.p_kw {
            // Where the load is mostly reactive, its active power says little about the rest.
            ratio if ratio.abs() < 10.0 => forecast.kvar_per_kw(ratio, 0.05 * size),
            _ => forecast.forecast_kvar(load.q_kvar, 0.3 * size),
        }
    });
    Ok(HashMap::from([
        ("single", single),
        ("priors", Problem::new(&grid, window.to_vec(), with_priors.collect())?),
        ("bare", Problem::new(&grid, window.to_vec(), bare.collect())?),
    ]))
}

/// Times the relaxation on IEEE 34, and gives each snapshot's `w` by bus and `S`, in MVA, by branch.
fn relax(request: &Value) -> Outcome<Value> {
    let grid = feeders::ieee34();
    let snapshots = formats::read_readings(&file(request, "readings")?)?;
    let loads = formats::read_unmetered(&file(request, "unmetered")?)?;
    let metering = Metering::builder(&grid).read_in(&snapshots).loads(loads).build()?;
    let options = RelaxationOptions::new().alpha(number(request, "alpha")?);
    let solve = |()| -> Outcome<_> {
        let relaxation = Relaxation::new(&grid, &metering, &snapshots, &options)?;
        Ok((relaxation.solve()?, relaxation))
    };
    let (solution, relaxation) = solve(())?;
    let mut squared = vec![vec![f64::NAN; grid.buses().len()]; snapshots.len()];
    let mut flows = vec![vec![[f64::NAN; 2]; grid.branches().len()]; snapshots.len()];
    for (variable, &value) in relaxation.variables().iter().zip(&solution.values) {
        match &variable.unknown {
            Unknown::SquaredVoltage { bus: Some(id), .. } => {
                let bus = grid.buses().iter().position(|bus| bus.id == *id);
                squared[variable.snapshot][bus.ok_or("a variable of an unknown bus")?] = value;
            }
            Unknown::Flow { branch: Some(branch), part, .. } => {
                flows[variable.snapshot][*branch][usize::from(*part != Part::Real)] =
                    value * relaxation.base_kva() / 1e3;
            }
            _ => {}
        }
    }
    Ok(json!({
        "seconds": shortest(request, || (), solve)?,
        "converged": solution.converged(),
        "objective": solution.objective,
        "squared_voltages": squared,
        "flows": flows,
    }))
}

fn answer(request: &Value, problems: &mut HashMap<&str, Problem>) -> Outcome<Value> {
    let command = text(request, "command")?;
    match command {
        "export" => return export(request),
        "relax" => return relax(request),
        "load" => {
            problems.clear();
            *problems = load(request)?;
            return Ok(json!({}));
        }
        "load_series" | "load_history" => {
            let (grid, snapshots) = if command == "load_series" {
                let model = formats::read_pgm(file(request, "input")?)?;
                let run = model.with_updates(file(request, "updates")?)?.runs()?.remove(0);
                (run.grid, run.snapshots)
            } else {
                let grid = formats::read_three_phase_grid(file(request, "grid")?)?;
                (grid, formats::read_readings(file(request, "readings")?)?)
            };
            let reply = json!({ "snapshots": snapshots.len() });
            *problems = HashMap::from([("series", Problem::new(&grid, snapshots, Vec::new())?)]);
            return Ok(reply);
        }
        _ => {}
    }
    let problem = problems.get(text(request, "problem")?).ok_or("no such problem is loaded")?;
    match command {
        "solve" => {
            let estimate = problem.solve()?;
            let mut sigmas = Vec::new();
            for snapshot in estimate.snapshots().filter(|_| request["sigmas"] == true) {
                for place in problem.grid.places() {
                    sigmas.push(snapshot.voltage(place)?.magnitude_pu.sigma);
                }
            }
            Ok(json!({
                "sigmas": sigmas,
                "misfit": estimate.objective() / estimate.used_readings() as f64,
                "converged": estimate.status() == Status::Converged,
                "steps": estimate.iterations(),
                "states": estimate.states().iter().map(places).collect::<Outcome<Vec<_>>>()?,
            }))
        }
        "magnitudes" => {
            let voltages =
                Selection::new(&problem.grid, problem.grid.places().map(Sensor::voltage))?;
            let mut magnitudes = Vec::new();
            problem.series(1, |estimate| {
                magnitudes.extend(estimate.values(&voltages)?);
                Ok(())
            })?;
            Ok(json!({ "magnitudes": magnitudes }))
        }
        "series" => Ok(json!({ "seconds": problem.time_series(request)? })),
        "learn" => Ok(json!({ "seconds": shortest(request, || (), |()| problem.learn())? })),
        "prepared" => Ok(json!({ "seconds": shortest(request, || (), |()| problem.solve())? })),
        "cold" => {
            let parts = || problem.grid.to_builder();
            Ok(json!({ "seconds": shortest(request, parts, |parts| problem.solve_cold(parts))? }))
        }
        _ => Err(format!("unknown command `{command}`").into()),
    }
}

fn main() -> Outcome<()> {
    let mut output = io::stdout().lock();
    if !std::env::args().any(|word| word == "--serve") {
        return Ok(writeln!(output, "To compare with other tools, run `bash benches/peers.sh`.")?);
    }
    let mut problems = HashMap::new();
    for line in io::stdin().lines() {
        let reply = answer(&serde_json::from_str(&line?)?, &mut problems)
            .unwrap_or_else(|error| json!({ "error": error.to_string() }));
        output.write_all(format!("{reply}\n").as_bytes())?;
        output.flush()?;
    }
    Ok(())
}
