//! Time and memory of learning: `cargo bench --bench learning [-- PART…]`.
//!
//! - `length`: a month of a simulated feeder by the hour, and ten times that.
//! - `weeks`: `european-lv-weeks`, beside load allocation on the same readings.
//! - `large`, or `large=SNAPSHOTS`: a month of `case533mt_hi` with a quarter of its loads unmetered. It takes
//!   half an hour, and runs only when it is named.
//!
//! The last two need `FEEDERSCOPE_DATA`. Each job runs on one thread in a process of its own, whose peak memory Linux tells.

use std::{env, fs, path::PathBuf, process::Command, time::Instant};

use feederscope::{
    Metering, Sensor, Snapshot, Tolerances, formats,
    learning::Learner,
    simulate::{self, History, RandomFeeder},
};

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

const MONTH: usize = 672;

fn file(path: &str) -> Outcome<Vec<u8>> {
    let folder = env::var_os("FEEDERSCOPE_DATA").ok_or("FEEDERSCOPE_DATA is not set")?;
    Ok(fs::read(PathBuf::from(folder).join(path))?)
}

/// The readings of a job. In a simulated one each fourth load is unmetered, and each third bus reads its voltage.
fn readings(job: &str, count: usize) -> Outcome<(Metering, Vec<Snapshot>)> {
    let grid = match job {
        "length" => RandomFeeder::new(40).build()?,
        "large" => formats::read_grid(file("grids/case533mt_hi.m")?)?,
        _ => {
            let grid = formats::read_three_phase_grid(file("cases/european-lv-weeks/grid.json")?)?;
            let snapshots = formats::read_readings(file("cases/european-lv-weeks/readings.csv")?)?;
            return Ok((Metering::builder(&grid).read_in(&snapshots).build()?, snapshots));
        }
    };
    let metering = Metering::builder(&grid)
        .unmetered(grid.loads().iter().skip(3).step_by(4).map(|load| &load.place))
        .sensors(grid.buses().iter().step_by(3).map(|bus| Sensor::voltage(&bus.id)))
        .sensors(Sensor::power(&grid.sources()[0].bus))
        .build()?;
    let history = History::new(&metering).snapshots(count).errors(Tolerances::default());
    Ok((metering, history.run()?.snapshots))
}

/// Prints a job's seconds, passes and peak megabytes. Its work includes every unmetered load's error bars.
fn serve(job: &str, count: usize) -> Outcome<()> {
    let (metering, snapshots) = readings(job, count)?;
    let start = Instant::now();
    let estimates = match job {
        "allocation" => simulate::load_allocation(&metering, &snapshots)?,
        _ => vec![Learner::new(metering.grid(), &metering)?.learn(&snapshots)?.estimate()],
    };
    for snapshot in estimates.iter().flat_map(|estimate| estimate.snapshots()) {
        metering.unmetered().try_for_each(|place| snapshot.load(place).map(drop))?;
    }
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
    println!(
        "{} {} {}",
        start.elapsed().as_secs_f64(),
        estimates[0].iterations(),
        peak.unwrap_or(f64::NAN) / 1024.0
    );
    Ok(())
}

fn measure(job: &str, count: usize) -> Outcome<[f64; 3]> {
    let output = Command::new(env::current_exe()?)
        .env("RAYON_NUM_THREADS", "1")
        .args(["--serve", job, &count.to_string()])
        .output()?;
    let figures: Vec<f64> = String::from_utf8(output.stdout)?
        .split_whitespace()
        .map(str::parse)
        .collect::<Result<_, _>>()?;
    let [seconds, passes, megabytes] = figures[..] else {
        return Err(String::from_utf8(output.stderr)?.into());
    };
    println!("{job}, {count} snapshots: {seconds:.1} s, {passes} passes, {megabytes:.0} MB");
    Ok([seconds, passes, megabytes])
}

fn main() -> Outcome<()> {
    let words: Vec<String> = env::args().skip(1).filter(|word| word != "--bench").collect();
    let parts: Vec<&str> = match &words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--serve", job, count] => return serve(job, count.parse()?),
        // `cargo test --all-targets` starts it without `--bench`.
        _ if !env::args().any(|word| word == "--bench") => return Ok(()),
        [] if env::var_os("FEEDERSCOPE_DATA").is_some() => vec!["length", "weeks"],
        [] => vec!["length"],
        named => named.to_vec(),
    };
    for part in parts {
        match part.split_once('=').unwrap_or((part, "")) {
            ("length", _) => {
                let (month, ten) = (measure("length", MONTH)?, measure("length", 10 * MONTH)?);
                let [time, passes, memory] = [0, 1, 2].map(|k| ten[k] / month[k]);
                println!(
                    "ten months over one: {time:.1} in time, {:.1} in time per pass, {memory:.1} in memory",
                    time / passes
                );
            }
            ("weeks", _) => {
                let (learning, allocation) = (measure("weeks", 481)?, measure("allocation", 481)?);
                println!(
                    "learning over load allocation: {:.1} in time",
                    learning[0] / allocation[0]
                );
            }
            ("large", count) => {
                _ = measure("large", if count.is_empty() { MONTH } else { count.parse()? })?
            }
            _ => return Err(format!("{part} is none of length, weeks and large").into()),
        }
    }
    Ok(())
}
