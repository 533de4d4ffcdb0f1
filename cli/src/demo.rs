//! `demo`: a street's grid file and a week of its meters' export, with the faults that real records have.

use std::{fmt::Write as _, io::Write, path::Path};

use clap::Command;
use feederscope::Sensor;

use crate::{
    Program, Result,
    arguments::{Arguments, positional},
    files,
    table::cell,
    trial::{Trial, street},
};

pub const DEMO: Program = Program { command, run };

fn command() -> Command {
    Command::new("demo")
        .about("Writes a small grid and a meter export to try the other commands on")
        .arg(positional("DIR", "The folder, which is made if need be").required(true))
}

/// The readings as a utility exports them: volts, and the energy of each half hour.
fn export(trial: &Trial) -> Result<String> {
    let (meters, buses) = (street::meters(), trial.metering.grid().buses());
    let mut text = String::from(
        "Meter,Bus,Phase,To bus,Time,Import kWh,Export kWh,Import kvarh,Voltage L-N (V)\n",
    );
    for snapshot in &trial.run.snapshots {
        let minutes = snapshot.time_s.unwrap_or_default() as usize / 60;
        let time = format!(
            "2026-06-{:02} {:02}:{:02}",
            1 + minutes / 1440,
            minutes / 60 % 24,
            minutes % 60
        );
        let read = |sensor: Sensor| {
            let reading = snapshot.readings.iter().find(|reading| reading.sensor == sensor);
            reading.map(|reading| reading.value).ok_or(format!("{sensor} was not simulated"))
        };
        for (number, (place, power)) in (4101..).zip(&meters) {
            let bus = buses.iter().find(|bus| bus.id == place.bus).ok_or("a meter has no bus")?;
            let volts = read(Sensor::voltage(place))? * bus.nominal_kv * 1e3 / 3.0_f64.sqrt();
            let mut energies = String::from(",,");
            if let Some(site) = power {
                let kwh = read(Sensor::active_power(site))? / 2.0;
                let kvarh = read(Sensor::reactive_power(site))? / 2.0;
                energies = format!("{:.3},{:.3},{kvarh:.3}", kwh.max(0.0), (-kwh).max(0.0));
            }
            let (phase, toward) =
                (cell(place.phase), cell(power.as_ref().and_then(|site| site.toward())));
            writeln!(
                text,
                "E{number},{},{phase},{toward},{time},{energies},{volts:.1}",
                place.bus
            )?;
        }
    }
    Ok(text)
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let folder = arguments.path("DIR").unwrap_or(Path::new("."));
    let (grid, readings) = (folder.join("grid.dss"), folder.join("export.csv"));
    let trial = street::trial(0)?;
    let contents = [(&grid, street::script()?), (&readings, export(&trial)?)];
    for (path, text) in &contents {
        if path.exists() && files::read(path)? != text.as_bytes() {
            return Err(files::in_file(path)(
                "it exists with other content; choose another folder",
            ));
        }
    }
    std::fs::create_dir_all(folder).map_err(files::in_file(folder))?;
    contents.iter().try_for_each(|(path, text)| files::write(path, text))?;

    let (grid, readings) = (grid.display(), readings.display());
    Ok(writeln!(
        out,
        "Wrote {grid} and {readings}.\n\n{}\nThe cables and the meters have small fixed errors. To find all that out:\n\n  \
         feederscope estimate {grid} {readings} --learn --report {}",
        trial.story,
        folder.join("report.html").display(),
    )?)
}
