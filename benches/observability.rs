//! Times the criterion, the exact rank and the per-bus verdicts for two snapshots, and how they grow.
//!
//! Each figure is the fastest of a few runs, on one thread.

use std::{hint::black_box, time::Instant};

use feederscope::{
    Grid, Metering, Observability, Result,
    feeders::{self, Scenario},
    simulate::{RandomFeeder, Shape},
};

/// Makes a feeder of so many buses.
type Feeder = fn(usize) -> RandomFeeder;

/// A fifth of the loads are unmetered, and three tenths have a smart meter.
fn metering(grid: &Grid) -> Result<Metering> {
    let with = |digits: &'static [usize]| {
        (1..grid.buses().len()).filter(move |bus| digits.contains(&(bus % 10)))
    };
    Metering::builder(grid).metered(with(&[1, 4, 8])).unmetered(with(&[3, 7])).build()
}

fn milliseconds<T>(mut work: impl FnMut() -> Result<T>) -> Result<f64> {
    (0..3).try_fold(f64::INFINITY, |fastest, _| {
        let start = Instant::now();
        black_box(work()?);
        Ok(fastest.min(start.elapsed().as_secs_f64() * 1e3))
    })
}

fn check(metering: &Metering, snapshots: usize) -> Result<(Observability, usize)> {
    let report = Observability::options().snapshots(snapshots).check(metering.grid(), metering)?;
    let dark = report.verdicts().filter(|(_, verdict)| !verdict.voltage()).count();
    Ok((report, dark))
}

fn main() -> Result<()> {
    println!("{:<22}{:>9}{:>12}{:>11}{:>9}", "feeder", "buses", "deficiency", "ms", "growth");
    let feeders: [(&str, &[usize], Feeder); 5] = [
        ("tree", &[1_000, 10_000, 100_000], RandomFeeder::new),
        ("chain", &[10_000, 100_000], |buses| RandomFeeder::new(buses).shape(Shape::Chain)),
        ("star", &[10_000, 100_000], |buses| RandomFeeder::new(buses).shape(Shape::Star)),
        ("tree with 20 loops", &[10_000, 100_000], |buses| RandomFeeder::new(buses).loops(20)),
        ("three-phase tree", &[1_000, 10_000], |buses| RandomFeeder::new(buses).three_phase(true)),
    ];
    for (name, sizes, feeder) in feeders {
        let mut smaller = None;
        for &buses in sizes {
            let metering = metering(&feeder(buses).build()?)?;
            let deficiency = check(&metering, 2)?.0.deficiency();
            let time = milliseconds(|| check(&metering, 2))?;
            let growth =
                smaller.replace(time).map_or(String::new(), |t| format!("{:.1}", time / t));
            println!("{name:<22}{buses:>9}{deficiency:>12}{time:>11.1}{growth:>9}");
        }
    }

    println!("\non request, for the tree of 100,000 buses, with the check");
    let large = metering(&RandomFeeder::new(100_000).build()?)?;
    let time = milliseconds(|| Ok(check(&large, 2)?.0.groups().len()))?;
    println!("{:<43}{time:>11.1}", "groups");
    let time = milliseconds(|| Ok(check(&large, 2)?.0.critical_sensors()))?;
    println!("{:<43}{time:>11.1}", "critical sensors");
    let time = milliseconds(|| Ok(check(&large, 2)?.0.to_string()))?;
    println!("{:<43}{time:>11.1}", "the printed report, with the precision");

    println!("\nIEEE 34, Scenario B");
    let small = Scenario::B.metering(&feeders::ieee34())?;
    for snapshots in [2, 10, 100, 1000] {
        let time = milliseconds(|| check(&small, snapshots))?;
        println!("{:<43}{time:>11.2}", format!("{snapshots} snapshots"));
    }
    Ok(())
}
