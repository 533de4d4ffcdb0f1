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

/// The shortest time of each piece of work, in milliseconds. They take turns, so that all meet the same machine.
fn fastest<const N: usize>(work: [&dyn Fn(); N]) -> [f64; N] {
    let mut best = [f64::INFINITY; N];
    for _ in 0..12 {
        for (best, work) in best.iter_mut().zip(work) {
            let begun = Instant::now();
            while begun.elapsed().as_secs_f64() < 0.05 {
                let start = Instant::now();
                work();
                *best = best.min(start.elapsed().as_secs_f64() * 1e3);
            }
        }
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

/// The cost, in solves, of the sigma of every voltage, angle and power.
fn error_bars(problem: &Problem) -> Result<f64> {
    let grid = problem.solve().grid().clone();
    let columns = |place: Place| {
        let [active, reactive] = Sensor::power(&place);
        [Sensor::voltage(&place), Sensor::new(Quantity::VoltageAngleDeg, place), active, reactive]
    };
    let all = Selection::new(&grid, grid.places().flat_map(columns))?;
    let [solve, both] =
        fastest([&|| drop(problem.solve()), &|| drop(black_box(problem.solve().sigmas(&all)))]);
    Ok(both / solve - 1.0)
}

/// The time of a window in which three of every seven voltages read 3 % high, over that of the sound one.
fn misfit(sound: &Problem) -> f64 {
    let mut snapshots = sound.snapshots.clone();
    let readings = snapshots.iter_mut().flat_map(|snapshot| &mut snapshot.readings);
    let voltages = readings.filter(|reading| reading.sensor.quantity == Quantity::VoltagePu);
    voltages
        .enumerate()
        .filter(|(index, _)| index % 7 < 3)
        .for_each(|(_, reading)| reading.value *= 1.03);
    let [fitting, wrong] =
        fastest([&|| drop(sound.solve()), &|| drop(sound.estimator.solve(&snapshots))]);
    wrong / fitting
}

fn scaling() -> Result<()> {
    const BUSES: [usize; 3] = [1_000, 10_000, 100_000];
    for snapshots in [1, 2] {
        let problems = [
            feeder(BUSES[0], snapshots)?,
            feeder(BUSES[1], snapshots)?,
            feeder(BUSES[2], snapshots)?,
        ];
        let [small, middle, large] =
            problems.each_ref().map(|problem| move || drop(problem.solve()));
        let times = fastest([&small, &middle, &large]);
        for (index, (problem, buses)) in problems.iter().zip(BUSES).enumerate() {
            let bars = error_bars(problem)?;
            let growth = index.checked_sub(1).map_or(String::new(), |earlier| {
                format!(" ({:.1} x)", times[index] / times[earlier])
            });
            let memory = peak_memory(buses)
                .filter(|_| snapshots == 2)
                .map_or(String::new(), |mb| format!(", {mb:.0} MB"));
            println!(
                "{buses:>6} buses, {snapshots} snapshots: {:.3} ms{growth}, error bars {bars:.2} solves{memory}",
                times[index]
            );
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
        let [ten, hundred] = fastest([&|| drop(short.solve()), &|| drop(long.solve())]);
        let (few, many) = (error_bars(&short)?, error_bars(&long)?);
        println!(
            "{name}, 10 and 100 snapshots: {ten:.2} and {hundred:.1} ms ({:.1} x), error bars {few:.1} and {many:.1} solves",
            hundred / ten
        );
        let pair = Problem::new(&metering, 2)?;
        println!(
            "{name}, readings that do not fit: {:.1} x for 2 snapshots, {:.1} x for 10",
            misfit(&pair),
            misfit(&short)
        );
    }

    let meshed = metering(&RandomFeeder::new(1_000).loops(10).seed(1).build()?, 5)?;
    let [one, two] = [1, 2].map(|snapshots| error_bars(&Problem::new(&meshed, snapshots)?));
    println!(
        "1,000 buses with 10 loops, 1 and 2 snapshots: error bars {:.1} and {:.1} solves",
        one?, two?
    );

    let Problem { estimator, snapshots } = feeder(1_000, 400)?;
    let in_a_loop =
        || drop(snapshots.chunks(2).map(|window| estimator.solve(window)).collect::<Vec<_>>());
    let as_a_batch = || {
        drop(CoupledEstimator::solve_batch(snapshots.chunks(2).map(|window| (&estimator, window))))
    };
    let [serial, batch] = fastest([&in_a_loop, &as_a_batch]);

    println!(
        "200 windows of 1,000 buses: a batch on all cores is {:.2} times as fast as a loop",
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
