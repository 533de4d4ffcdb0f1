//! Time and memory to read tables of readings and meter exports, at a tenth of a million rows and at a million.
//!
//! Each size runs in a process of its own, so that its peak memory can be told. That needs Linux.

use std::{env, fmt::Write, fs, hint::black_box, process::Command, time::Instant};

use feederscope::{
    Accuracy,
    formats::{self, MeterExport, Sign, VoltageBasis},
    simulate::RandomFeeder,
};

const METERS: usize = 1000;
const REPEATS: usize = 3;

/// A time so many seconds into June.
fn time(seconds: usize) -> String {
    let (day, hour, minute) = (1 + seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    format!("2026-06-{day:02}T{hour:02}:{minute:02}:{:02}+02:00", seconds % 60)
}

fn readings(rows: usize) -> String {
    let mut csv = String::from("time,bus,to_bus,quantity,value,sigma\n");
    for row in 0..rows {
        let (time, quantity) = (time(row / (2 * METERS) * 900), ["p_kw", "q_kvar"][row % 2]);
        writeln!(csv, "{time},{},,{quantity},{}.{:03},0.05", row / 2 % METERS, row % 17, row % 997)
            .unwrap();
    }
    csv
}

/// Meter after meter, with clocks some seconds apart, energies, and decimal commas.
fn export(rows: usize, nominal_kv: f64) -> String {
    let mut csv = String::from("Meter;Time;Import kWh;Export kWh;kvar;V\n");
    let each = rows / METERS;
    for row in 0..rows {
        let (meter, volts) = (row / each, (nominal_kv * 1e3) as usize + row % 5);
        let time = time(row % each * 900 + (meter + row) % 11);
        writeln!(csv, "M{meter};{time};{},{:03};0;{},5;{volts}", row % 3, row * 31 % 997, row % 7)
            .unwrap();
    }
    csv
}

/// The least seconds of a few reads.
fn measure(kind: &str, rows: usize) -> f64 {
    let grid = RandomFeeder::new(METERS + 1).build().unwrap();
    let table: String = (grid.buses()[1..].iter().enumerate())
        .map(|(meter, bus)| format!("M{meter},{}\n", bus.id))
        .collect();
    let reader = MeterExport::new(&grid, Accuracy::class(1.0))
        .meter_table(format!("meter,bus\n{table}").as_bytes())
        .sign(Sign::Consumption)
        .volts(VoltageBasis::LineToLine);
    let csv =
        if kind == "readings" { readings(rows) } else { export(rows, grid.buses()[1].nominal_kv) };
    let once = |_| {
        let start = Instant::now();
        let snapshots = match kind {
            "readings" => formats::read_readings(csv.as_bytes()).unwrap(),
            _ => reader.read(csv.as_bytes()).unwrap().snapshots,
        };
        let seconds = start.elapsed().as_secs_f64();
        assert!(
            black_box(snapshots).iter().map(|snapshot| snapshot.readings.len()).sum::<usize>()
                >= rows
        );
        seconds
    };
    (0..REPEATS).map(once).fold(f64::INFINITY, f64::min)
}

fn peak_mb() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
    Some(kilobytes.parse::<f64>().ok()? / 1e3)
}

fn main() {
    if let [_, kind, rows] = &env::args().collect::<Vec<_>>()[..]
        && let Ok(rows) = rows.parse()
    {
        return println!("{} {}", measure(kind, rows), peak_mb().unwrap_or(f64::NAN));
    }
    for kind in ["readings", "export"] {
        let [small, large] = ["100000", "1000000"].map(|rows| {
            let output =
                Command::new(env::current_exe().unwrap()).args([kind, rows]).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            let figures = String::from_utf8(output.stdout).unwrap();
            let figures: Vec<f64> =
                figures.split_whitespace().map(|figure| figure.parse().unwrap()).collect();
            println!("{kind:>8} {rows:>8} rows {:7.3} s {:6.0} MB", figures[0], figures[1]);
            figures
        });
        println!(
            "{kind:>8}: ten times the rows take {:.1} times the time and {:.1} times the memory",
            large[0] / small[0],
            large[1] / small[1]
        );
    }
}
