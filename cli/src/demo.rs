//! `demo`: a street's grid file and a week of its meters' export, with the faults that real records have.

use std::{fmt::Write as _, io::Write, path::Path};

use clap::Command;
use feederscope::{
    Accuracy, Metering, Phase, Place, Sensor, Site, Snapshot, formats, simulate::Simulation,
};

use crate::{
    Program, Result,
    arguments::{Arguments, positional},
    files,
};

pub const DEMO: Program = Program { command, run };

/// Each pole's parent, and its place on the map in metres. Pole 0 is the busbar.
const POLES: [(usize, f64, f64); 9] = [
    (0, 0.0, 0.0),
    (0, 50.0, 0.0),
    (1, 100.0, 5.0),
    (2, 150.0, 15.0),
    (3, 200.0, 30.0),
    (4, 250.0, 40.0),
    (2, 110.0, -50.0),
    (6, 130.0, -100.0),
    (7, 175.0, -125.0),
];
const HOMES_PER_POLE: usize = 3;
const HOMES: usize = HOMES_PER_POLE * (POLES.len() - 1);
const UNMETERED: [usize; 4] = [5, 12, 13, 23];
const SOLAR: [usize; 3] = [8, 15, 22];
const SOLAR_KW: f64 = 6.0;

/// What the records have wrong.
const WRONG_PHASE: [usize; 2] = [7, 20];
const TRUE_TAP: f64 = 1.025;
const TRUE_LENGTH: f64 = 1.1;

const DAYS: usize = 7;
const PER_DAY: usize = 48;
const PHASE_VOLTS: f64 = 400.0 / 1.732_050_807_568_877_2;
const HIGH_PHASE_VOLTS: f64 = PHASE_VOLTS * 11.0 / 0.4;

fn command() -> Command {
    Command::new("demo")
        .about("Writes a small grid and a meter export to try the other commands on")
        .arg(positional("DIR", "The folder, which is made if need be").required(true))
}

/// A fixed number between -1 and 1 that looks random.
fn scatter(index: usize) -> f64 {
    2.0 * (index as f64 * 0.618_033_988_75).fract() - 1.0
}

fn phase_index(home: usize, is_true: bool) -> usize {
    (home + usize::from(is_true && WRONG_PHASE.contains(&home))) % 3
}

fn place(home: usize, is_true: bool) -> Place {
    (format!("home{home}"), Phase::WYE[phase_index(home, is_true)]).into()
}

/// The OpenDSS script of the street, as it is or as it is filed.
fn script(is_true: bool) -> Result<String> {
    let (tap, stretch) = if is_true { (TRUE_TAP, TRUE_LENGTH) } else { (1.0, 1.0) };
    let name = |pole: usize| if pole == 0 { "busbar".into() } else { format!("pole{pole}") };
    let mut text = format!(
        "! A made-up street of {HOMES} homes behind one transformer.\n\
         Clear\nSet DefaultBaseFrequency=50\n\
         New Circuit.street bus1=supply basekv=11 pu=1.0 MVAsc3=200 MVAsc1=200\n\
         New Transformer.kiosk buses=[supply busbar] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] \
         xhl=4 %loadloss=1.5 taps=[1 {tap}]\n\
         New Linecode.main r1=0.32 x1=0.08 r0=1.28 x0=0.32 c1=0 c0=0 units=km normamps=200\n\
         New Linecode.service r1=1.2 x1=0.09 r0=4.8 x0=0.36 c1=0 c0=0 units=km normamps=80\n"
    );
    let mut places = vec![("supply".into(), -25.0, 0.0), (name(0), 0.0, 0.0)];
    for (pole, &(parent, x, y)) in POLES.iter().enumerate().skip(1) {
        let metres = (x - POLES[parent].1).hypot(y - POLES[parent].2).round() * stretch;
        let (from, to) = (name(parent), name(pole));
        writeln!(text, "New Line.main{pole} {from} {to} linecode=main length={metres} units=m")?;
        places.push((to, x, y));
    }
    for home in 1..=HOMES {
        let (pole, side) = (home.div_ceil(HOMES_PER_POLE), home % HOMES_PER_POLE);
        let (node, metres) = (1 + phase_index(home, is_true), 20.0 * stretch);
        // Records give every home the same size.
        let kw = if is_true { 3.0 + 1.5 * scatter(home) } else { 3.0 };
        writeln!(
            text,
            "New Line.service{home} pole{pole} home{home} linecode=service length={metres} units=m"
        )?;
        writeln!(
            text,
            "New Load.home{home} phases=1 bus1=home{home}.{node} kv=0.231 kw={kw} pf=0.96"
        )?;
        let (east, north) = [(-14.0, -14.0), (-6.0, 19.0), (16.0, 12.0)][side];
        places.push((format!("home{home}"), POLES[pole].1 + east, POLES[pole].2 + north));
    }
    text += "Set VoltageBases=[11 0.4]\nCalcVoltageBases\n";
    for (bus, x, y) in places {
        writeln!(text, "SetBusXY bus={bus} x={x} y={y}")?;
    }
    Ok(text)
}

/// A meter as the export names it, with where it really is.
struct Meter {
    /// Its cells for meter, bus, phase and to_bus.
    cells: String,
    voltage: Place,
    power: Option<Site>,
    nominal_volts: f64,
}

fn meters() -> Vec<Meter> {
    let mut meters = Vec::new();
    for phase in Phase::WYE {
        meters.push(Meter {
            cells: format!("MV-{phase},supply,{phase},"),
            voltage: ("supply", phase).into(),
            power: None,
            nominal_volts: HIGH_PHASE_VOLTS,
        });
        meters.push(Meter {
            cells: format!("LV-{phase},busbar,{phase},pole1"),
            voltage: ("busbar", phase).into(),
            power: Some(Site::flow("busbar", "pole1").on(phase)),
            nominal_volts: PHASE_VOLTS,
        });
    }
    meters.extend((1..=HOMES).filter(|home| !UNMETERED.contains(home)).map(|home| Meter {
        cells: format!("E{},home{home},{},", 4100 + home, Phase::WYE[phase_index(home, false)]),
        voltage: place(home, true),
        power: Some(place(home, true).into()),
        nominal_volts: PHASE_VOLTS,
    }));
    meters
}

fn simulate(meters: &[Meter]) -> Result<Vec<Snapshot>> {
    let script = script(true)?;
    let grid = formats::read_opendss("street.dss", |_| Ok(script.clone().into()))?;
    // Every home counts as read, so that it follows a daily profile. The export leaves some out.
    let metering = Metering::builder(&grid)
        .sensors(meters.iter().map(|meter| Sensor::voltage(&meter.voltage)))
        .sensors(meters.iter().filter_map(|meter| meter.power.clone()).flat_map(Sensor::power))
        .build()?;
    let week = Simulation::new(&metering)
        .start_hour(0.0)
        .interval_s(86_400.0 / PER_DAY as f64)
        .snapshots(DAYS * PER_DAY)
        .load_variation(0.5)
        .accuracy(Accuracy::exact().voltage_percent(0.05).power_percent(0.3));
    let week = SOLAR.iter().fold(week, |week, &home| week.solar(place(home, true), SOLAR_KW));
    Ok(week.run()?.snapshots)
}

fn export() -> Result<String> {
    let meters = meters();
    let mut text = String::from(
        "Meter,Bus,Phase,To bus,Time,Import kWh,Export kWh,Import kvarh,Voltage L-N (V)\n",
    );
    for (index, snapshot) in simulate(&meters)?.iter().enumerate() {
        let minutes = index % PER_DAY * 1440 / PER_DAY;
        let time =
            format!("2026-06-{:02} {:02}:{:02}", 1 + index / PER_DAY, minutes / 60, minutes % 60);
        let read = |sensor: Sensor| {
            let reading = snapshot.readings.iter().find(|reading| reading.sensor == sensor);
            reading.map(|reading| reading.value).ok_or(format!("{sensor} was not simulated"))
        };
        for (number, meter) in (1..).zip(&meters) {
            // Most of a meter's error is fixed.
            let (offset_pu, gain) =
                (0.003 * scatter(7 * number), 1.0 + 0.008 * scatter(3 * number));
            let volts = (read(Sensor::voltage(&meter.voltage))? + offset_pu) * meter.nominal_volts;
            let mut energies = String::from(",,");
            if let Some(site) = &meter.power {
                let hours = gain * 24.0 / PER_DAY as f64;
                let kwh = hours * read(Sensor::active_power(site))?;
                let kvarh = hours * read(Sensor::reactive_power(site))?;
                energies = format!("{:.3},{:.3},{kvarh:.3}", kwh.max(0.0), (-kwh).max(0.0));
            }
            writeln!(text, "{},{time},{energies},{volts:.1}", meter.cells)?;
        }
    }
    Ok(text)
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let folder = arguments.path("DIR").unwrap_or(Path::new("."));
    let (grid, readings) = (folder.join("grid.dss"), folder.join("export.csv"));
    let contents = [(&grid, script(false)?), (&readings, export()?)];
    for (path, text) in &contents {
        if path.exists() && files::read(path)? != text.as_bytes() {
            return Err(files::in_file(path)(
                "it exists with other content; choose another folder",
            ));
        }
    }
    std::fs::create_dir_all(folder).map_err(files::in_file(folder))?;
    contents.iter().try_for_each(|(path, text)| files::write(path, text))?;

    let (grid, readings, [one, other]) = (grid.display(), readings.display(), WRONG_PHASE);
    Ok(writeln!(
        out,
        "Wrote {grid}, a street of {HOMES} homes, and {readings}, a week of its meters' readings.\n\
         {} homes have no meter. Homes {one} and {other} are filed on the wrong phase, the transformer is a tap \
         higher than filed,\nand the cables are a tenth longer. To find that out:\n\n  \
         feederscope estimate {grid} {readings} --learn --report {}",
        UNMETERED.len(),
        folder.join("report.html").display(),
    )?)
}
