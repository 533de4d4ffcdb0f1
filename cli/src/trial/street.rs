//! A made-up street of single-phase homes behind one transformer.

use std::fmt::Write as _;

use feederscope::{
    Accuracy, Metering, Phase, Place, Sensor, Site, Tolerances, formats,
    simulate::{Fault, History},
};

use super::Trial;
use crate::Result;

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

/// What the records have wrong: these homes are on the next phase, and the transformer is two taps higher.
const WRONG_PHASE: [usize; 2] = [7, 20];
const TRUE_TAP: f64 = 1.05;

const DAYS: usize = 7;
const PER_DAY: usize = 48;

fn place(home: usize) -> Place {
    (format!("home{home}"), Phase::WYE[home % 3]).into()
}

/// The OpenDSS script of the street as it is filed.
pub fn script() -> Result<String> {
    let name = |pole: usize| if pole == 0 { "busbar".into() } else { format!("pole{pole}") };
    let mut text = format!(
        "! A made-up street of {HOMES} homes behind one transformer.\n\
         Clear\nSet DefaultBaseFrequency=50\n\
         New Circuit.street bus1=supply basekv=11 pu=1.0 MVAsc3=200 MVAsc1=200\n\
         New Transformer.kiosk buses=[supply busbar] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] \
         xhl=4 %loadloss=1.5\n\
         New Linecode.main r1=0.32 x1=0.08 r0=1.28 x0=0.32 c1=0 c0=0 units=km normamps=200\n\
         New Linecode.service r1=1.2 x1=0.09 r0=4.8 x0=0.36 c1=0 c0=0 units=km normamps=80\n"
    );
    let mut places = vec![("supply".into(), -25.0, 0.0), (name(0), 0.0, 0.0)];
    for (pole, &(parent, x, y)) in POLES.iter().enumerate().skip(1) {
        let metres = (x - POLES[parent].1).hypot(y - POLES[parent].2).round();
        let (from, to) = (name(parent), name(pole));
        writeln!(text, "New Line.main{pole} {from} {to} linecode=main length={metres} units=m")?;
        places.push((to, x, y));
    }
    for home in 1..=HOMES {
        let (pole, side) = (home.div_ceil(HOMES_PER_POLE), home % HOMES_PER_POLE);
        let node = 1 + home % 3;
        writeln!(
            text,
            "New Line.service{home} pole{pole} home{home} linecode=service length=20 units=m"
        )?;
        writeln!(
            text,
            "New Load.home{home} phases=1 bus1=home{home}.{node} kv=0.231 kw=2 pf=0.96"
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

/// Each meter's place as filed, and where it reads power, if it does.
pub fn meters() -> Vec<(Place, Option<Site>)> {
    let kiosk = Phase::WYE.into_iter().flat_map(|phase| {
        let head = Site::flow("busbar", "pole1").on(phase);
        [(("supply", phase).into(), None), (("busbar", phase).into(), Some(head))]
    });
    let homes = (1..=HOMES).filter(|home| !UNMETERED.contains(home));
    kiosk.chain(homes.map(|home| (place(home), Some(place(home).into())))).collect()
}

pub fn trial(seed: u64) -> Result<Trial> {
    let (script, meters) = (script()?, meters());
    let grid = formats::read_opendss("grid.dss", |_| Ok(script.clone().into()))?;
    let metering = Metering::builder(&grid)
        .sensors(meters.iter().map(|meter| Sensor::voltage(&meter.0)))
        .sensors(meters.into_iter().filter_map(|meter| meter.1).flat_map(Sensor::power))
        .unmetered(UNMETERED.map(place))
        .build()?;
    let week = History::new(&metering)
        .snapshots(DAYS * PER_DAY)
        .interval_s(86_400.0 / PER_DAY as f64)
        .accuracy(
            Accuracy::exact().voltage_percent(0.2).power_percent(1.0).power_floor_kw(0.01),
            0.3,
        )
        .errors(Tolerances::default().ratio_percent(0.0).no_load_percent(0.0))
        .seed(seed);
    let week = SOLAR.iter().fold(week, |week, &home| week.solar(place(home), SOLAR_KW));
    let moved = |home| Fault::Phases(place(home).bus, [Phase::B, Phase::C, Phase::A]);
    let mut faults = WRONG_PHASE.map(moved).to_vec();
    faults.push(Fault::Ratio("supply".into(), "busbar".into(), 1.0 / TRUE_TAP));
    let ([one, other], unmetered) = (WRONG_PHASE, UNMETERED.len());
    let story = format!(
        "A week of half-hourly readings from a street of {HOMES} homes, of which {unmetered} have no meter.\n\
         Homes {one} and {other} are filed on the wrong phase, and the transformer is two taps higher than filed."
    );
    Trial::new(story, metering, week, faults)
}
