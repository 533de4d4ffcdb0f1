//! The estimator's speed: fixed problems under criterion, and with `--scaling` the ratios that show how time
//! and memory grow.
#![allow(missing_docs)]

use std::{hint::black_box, time::Instant};

use criterion::Criterion;
use feederscope::{
    feeders::Scenario,
    simulate::{RandomFeeder, Simulation},
    *,
};

const METERS: Accuracy =
    Accuracy::exact().voltage_percent(0.2).power_percent(1.0).power_floor_kw(0.01);

struct Problem {
    estimator: CoupledEstimator,
    snapshots: Vec<Snapshot>,
}

impl Problem {
    fn new(metering: &Metering, snapshots: usize) -> Result<Self> {
        let run = Simulation::new(metering)
            .snapshots(snapshots)
            .load_variation(0.2)
            .accuracy(METERS)
            .run()?;
        Ok(Self {
            estimator: CoupledEstimator::new(metering.grid(), metering)?,
            snapshots: run.snapshots,
        })
    }

    fn solve(&self) -> Estimate {
        let estimate = self.estimator.solve(&self.snapshots).expect("simulated readings are valid");
        assert_eq!(estimate.status(), Status::Converged);
        estimate
    }
}

/// A voltage meter at every third load, and every `every`th load unmetered, with a drift and a forecast.
fn metering(grid: &Grid, every: usize) -> Result<Metering> {
    let loads = || grid.loads().iter().enumerate();
    let unmetered = loads().filter(|(index, _)| index % every == every - 1).map(|(_, load)| {
        let size = load.p_kw.hypot(load.q_kvar);
        let slow = UnmeteredLoad::at(&load.place).drift(0.02 * size, 0.01 * size);
        slow.forecast_kw(load.p_kw, 0.3 * size).kvar_per_kw(load.q_kvar / size, 0.05 * size)
    });
    let voltages =
        loads().filter(|(index, _)| index % 3 == 0).map(|(_, load)| Sensor::voltage(&load.place));
    Metering::builder(grid).loads(unmetered).sensors(voltages).build()
}

fn feeder(buses: usize, snapshots: usize) -> Result<Problem> {
    let every = if snapshots == 1 { usize::MAX } else { 5 };
    Problem::new(&metering(&RandomFeeder::new(buses).seed(1).build()?, every)?, snapshots)
}

/// The shortest time of some runs, in milliseconds, which is the least disturbed one.
fn fastest<T>(mut work: impl FnMut() -> T) -> f64 {
    let (begun, mut best, mut runs) = (Instant::now(), f64::INFINITY, 0);
    while runs < 3 || begun.elapsed().as_secs_f64() < 0.5 {
        let start = Instant::now();
        black_box(work());
        (best, runs) = (best.min(start.elapsed().as_secs_f64() * 1e3), runs + 1);
    }
    best
}

/// The peak memory, in MB, of a process of its own that simulates and solves a feeder. Only Linux tells.
fn peak_memory(buses: usize) -> Option<f64> {
    let output = std::process::Command::new(std::env::current_exe().ok()?)
        .args(["--peak-of", &buses.to_string()])
        .output()
        .ok()?;
    let status = String::from_utf8(output.stdout).ok()?;
    let line = status.lines().find(|line| line.starts_with("VmHWM"))?;
    Some(line.split_whitespace().nth(1)?.parse::<f64>().ok()? / 1024.0)
}

/// The time of all the error bars, and of reading out each of them.
fn error_bars(problem: &Problem) -> Result<(f64, f64)> {
    let (mut compute, mut read) = (f64::INFINITY, f64::INFINITY);
    for _ in 0..5 {
        let estimate = problem.solve();
        let start = Instant::now();
        estimate.latest().load(&estimate.grid().loads()[0].place)?;
        compute = compute.min(start.elapsed().as_secs_f64() * 1e3);
        let start = Instant::now();
        for one in estimate.snapshots() {
            for place in estimate.grid().places() {
                black_box((one.voltage(&place)?, one.load(place)?));
            }
            black_box(one.branch_flows().last());
        }
        read = read.min(start.elapsed().as_secs_f64() * 1e3);
    }
    Ok((compute, read))
}

fn scaling() -> Result<()> {
    for snapshots in [1, 2] {
        let mut earlier = f64::NAN;
        for buses in [1_000, 10_000, 100_000] {
            let problem = feeder(buses, snapshots)?;
            let (time, steps, (bars, read)) =
                (fastest(|| problem.solve()), problem.solve().iterations(), error_bars(&problem)?);
            let memory = peak_memory(buses)
                .filter(|_| snapshots == 2)
                .map_or(String::new(), |mb| format!(", {mb:.0} MB"));
            println!(
                "{buses:>6} buses, {snapshots} snapshots: {time:.3} ms in {steps} steps ({:.1} x), error bars {:.2} solves, read out {:.2}{memory}",
                time / earlier,
                bars / time,
                read / time
            );
            earlier = time;
        }
    }

    let mut grids = vec![("IEEE 34", feeders::ieee34())];
    let reference = std::env::var_os("FEEDERSCOPE_DATA")
        .map(|data| std::path::Path::new(&data).join("grids/case533mt_hi.m"));
    if let Some(bytes) = reference.and_then(|path| std::fs::read(path).ok()) {
        grids.push(("case533mt_hi", formats::read_grid(bytes)?));
    }
    for (name, grid) in &grids {
        let metering = metering(grid, 5)?;
        let [short, long] = [Problem::new(&metering, 10)?, Problem::new(&metering, 100)?];
        let times = [&short, &long].map(|problem| fastest(|| problem.solve()));
        let bars = error_bars(&short)?.0 / times[0];
        println!(
            "{name}, 10 and 100 snapshots: {:.2} and {:.1} ms ({:.1} x), error bars of 10 {bars:.2} solves",
            times[0],
            times[1],
            times[1] / times[0]
        );
    }

    let Problem { estimator, snapshots } = feeder(1_000, 1_000)?;
    let serial =
        fastest(|| snapshots.chunks(2).map(|window| estimator.solve(window)).collect::<Vec<_>>());
    let batch = fastest(|| {
        CoupledEstimator::solve_batch(snapshots.chunks(2).map(|window| (&estimator, window)))
    });
    let threads =
        if cfg!(feature = "rayon") { "on all cores" } else { "without the rayon feature" };
    println!(
        "500 windows of 1,000 buses: a batch {threads} is {:.2} times as fast as a loop",
        serial / batch
    );
    Ok(())
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    if let Some(buses) = arguments
        .iter()
        .skip_while(|word| *word != "--peak-of")
        .nth(1)
        .and_then(|word| word.parse().ok())
    {
        feeder(buses, 2)?.solve().latest().load(1)?;
        print!("{}", std::fs::read_to_string("/proc/self/status").unwrap_or_default());
        return Ok(());
    }
    if arguments.iter().any(|word| word == "--scaling") {
        return scaling();
    }

    let mut criterion = Criterion::default().sample_size(10).configure_from_args();
    let grid = feeders::ieee34();
    let noisy = Problem::new(&metering(&grid, 5)?, 2)?;
    criterion
        .bench_function("IEEE 34, two noisy snapshots", |bencher| bencher.iter(|| noisy.solve()));
    let relaxed = noisy.estimator.clone().method(Method::Relaxation);
    criterion.bench_function("IEEE 34, their relaxation", |bencher| {
        bencher.iter(|| relaxed.solve(&noisy.snapshots))
    });

    let scenario = Scenario::C.metering(&grid)?;
    let exact = Problem {
        estimator: CoupledEstimator::new(&grid, &scenario)?,
        snapshots: Simulation::new(&scenario)
            .solar(822, 270.0)
            .solar(846, 136.0)
            .interval_s(1800.0)
            .run()?
            .snapshots,
    };
    criterion.bench_function("IEEE 34, Scenario C read exactly", |bencher| {
        bencher.iter(|| exact.solve())
    });
    let large = feeder(100_000, 2)?;
    criterion
        .bench_function("100,000 buses, two snapshots", |bencher| bencher.iter(|| large.solve()));
    criterion.final_summary();
    Ok(())
}
