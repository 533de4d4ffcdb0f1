//! The time to read and solve OpenDSS circuits, against OpenDSS's own in the same run.
//!
//! `cargo bench --bench opendss -- MASTER.dss ...`, with `PYTHON` set to an interpreter that has opendssdirect.py.
//! The two take turns, and each one's best round counts.

use std::{env, error::Error, fs, hint::black_box, process::Command, time::Instant};

use feederscope::{PowerFlow, formats};

const TURNS: usize = 3;
const ROUNDS: usize = 3;

/// Compiles and solves a circuit with its controls off, and prints the seconds of the best round.
const PEER: &str = "
import sys, time
from opendssdirect import dss
best = float('inf')
for _ in range(int(sys.argv[2])):
    dss.Text.Command('Clear')
    start = time.perf_counter()
    dss.Text.Command(f'Redirect \"{sys.argv[1]}\"')
    dss.Text.Command('Set ControlMode=off MaxIterations=100')
    dss.Text.Command('Solve')
    best = min(best, time.perf_counter() - start)
    assert dss.Solution.Converged()
print(best)
";

fn main() -> Result<(), Box<dyn Error>> {
    let python = env::var("PYTHON").unwrap_or_else(|_| "python3".into());
    println!("| Circuit | Read, ms | Solve, ms | OpenDSS, ms | Ratio |\n|---|--:|--:|--:|--:|");
    for master in env::args().skip(1).filter(|argument| !argument.starts_with("--")) {
        let [mut read, mut solve, mut peer] = [f64::INFINITY; 3];
        for _ in 0..TURNS {
            for _ in 0..ROUNDS {
                let start = Instant::now();
                let grid = formats::read_opendss(&master, |path| {
                    fs::read(path).map_err(|error| error.to_string())
                })?;
                read = read.min(start.elapsed().as_secs_f64());
                let start = Instant::now();
                black_box(PowerFlow::new(&grid).solve()?);
                solve = solve.min(start.elapsed().as_secs_f64());
            }
            let output =
                Command::new(&python).args(["-c", PEER, &master, &ROUNDS.to_string()]).output()?;
            let seconds = String::from_utf8_lossy(&output.stdout).trim().parse();
            peer = peer
                .min(seconds.map_err(|_| String::from_utf8_lossy(&output.stderr).into_owned())?);
        }
        let name = master.rsplit('/').next().unwrap_or_default();
        println!(
            "| {name} | {:.1} | {:.1} | {:.1} | {:.2} |",
            1e3 * read,
            1e3 * solve,
            1e3 * peer,
            (read + solve) / peer
        );
    }
    Ok(())
}
