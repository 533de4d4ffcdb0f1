//! Damaged tables give an error or sound readings, and never a panic.
//!
//! `FUZZ_CASES=1000000 cargo test --test tables fuzz` searches for longer.

use feederscope::{
    Accuracy, Snapshot, feeders,
    formats::{
        Dialect, MeterExport, ReadingStream, Sign, VoltageBasis, read_readings, read_unmetered,
    },
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{support, workbooks};

const READINGS: &str = "Title\ntime,bus,phase,to_bus,quantity,value,sigma
2026-10-25T02:00:00.5,800,a,802,i_a,\"1,091.5\",11
25 Oct 2026 2:00:01 AM,800,a,802,i_angle_deg,(30),1
10/25/26 02:00,Mühle,,,v_pu,1.05,0
20261025T030000+0100,1,,,p_mw,,inf
";
const UNMETERED: &str = "bus;phase;drift_kw;drift_kvar;power_factor;kvar_sigma\n;;kW;kvar;;kvar\n820;a;4,5;2;0,9;1\n890;;0;0;;\n";
const METERS: &str =
    "meter,bus,phase,to_bus,multiplier,nominal_v\nA,822,,,2,\nB,822,,,,14400\nC,800,a,802,,\n";
const EXPORT: &str =
    "Meter\tDate\tTime\tA+ kWh register\tExport kWh/15min\tkvarh\tV\tI L1 (A)\tInterval (min)
A\t25.10.2026\t01:00:02\t10.5\t0\t1\t14400\t3\t15
B\t25.10.2026\t00:59:58\t20\t1\t-1\t14300\t\t
A\t25.10.2026\t01:15:00\t11\t0\t1\t14400\t3\t15
C\t25.10.2026\t01:15:01\t7\t0\t1\t14400\t3\t15
";

const PIECES: [&str; 32] = [
    ",",
    ";",
    "\t",
    "\"",
    "\n",
    "\r",
    "\0",
    " ",
    "-",
    "+",
    ".",
    ":",
    "/",
    "(",
    "0",
    "9999",
    "1e308",
    "1e-320",
    "inf",
    "nan",
    "é",
    "−",
    "５",
    "\u{feff}",
    "T",
    "Z",
    "pm",
    "24:00",
    "99999999999999999999",
    "Total",
    "L2",
    " kW",
];

/// Damaged copies of a table.
fn mutants(seed: u64, text: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let cases = std::env::var("FUZZ_CASES").map_or(2000, |cases| cases.parse().unwrap());
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    (0..cases).map(move |_| {
        let mut bytes = text.to_vec();
        for _ in 0..random.random_range(1..4) {
            let [at, other] = [(); 2].map(|()| random.random_range(0..=bytes.len()));
            let end = (at + random.random_range(0..4)).min(bytes.len());
            let new = match random.random_range(0..8) {
                0 => Vec::new(),
                1 => vec![random.random()],
                2 => bytes[other..(other + random.random_range(0..60)).min(bytes.len())].to_vec(),
                _ => PIECES[random.random_range(0..PIECES.len())].into(),
            };
            bytes.splice(at..end, new);
        }
        bytes
    })
}

fn is_sound(snapshots: &[Snapshot]) -> bool {
    let mut present =
        snapshots.iter().flat_map(|snapshot| &snapshot.readings).filter(|r| !r.is_absent());
    present
        .all(|reading| reading.value.is_finite() && reading.sigma >= 0.0 && reading.row.is_some())
        && snapshots.iter().all(|snapshot| snapshot.time_s.is_none_or(f64::is_finite))
        && snapshots
            .windows(2)
            .all(|pair| pair[0].time_s.is_none() || pair[0].time_s < pair[1].time_s)
}

/// Runs a reader on the mutants, of which some must pass and some fail for the search to mean anything.
fn fuzz(seed: u64, text: &str, read: impl Fn(&[u8]) -> feederscope::Result<Vec<Snapshot>>) {
    read(text.as_bytes()).unwrap();
    let mut outcomes = [0; 2];
    for bytes in mutants(seed, text.as_bytes()) {
        let result = read(&bytes);
        assert!(result.as_deref().map_or(true, is_sound), "{:?}", String::from_utf8_lossy(&bytes));
        outcomes[usize::from(result.is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 50), "{outcomes:?}");
}

fn export() -> MeterExport {
    MeterExport::new(&feeders::ieee34(), Accuracy::class(1.0))
        .sign(Sign::Consumption)
        .volts(VoltageBasis::LineToNeutral)
}

#[test]
fn readings() {
    fuzz(1, READINGS, |bytes| Dialect::new().time_zone("+01:00").read_readings(bytes));
    let summer = READINGS.replace("T02:", "T01:").replace(" 2:", " 1:").replace(" 02:", " 04:");
    fuzz(2, &summer, |bytes| {
        Dialect::new().time_zone("CET-1CEST,M3.5.0,M10.5.0/3").read_readings(bytes)
    });
    fuzz(3, "time;bus;quantity;value;sigma\n0;1;p_kw;1,5;1\n1;1;p_kw;2;1\n", |bytes| {
        read_readings(bytes)
    });
}

#[test]
fn unmetered_loads() {
    fuzz(4, UNMETERED, |bytes| read_unmetered(bytes).map(|_| Vec::new()));
}

#[test]
fn billed_energy() {
    let bills = "bus;phase;from;to;kWh\n820;a;01.05.2026;31.05.2026;310,5\n890;;46143;46173;12\n";
    fuzz(22, bills, |bytes| {
        for bill in Dialect::new().read_billed_energy(bytes)? {
            assert!(
                bill.from_s < bill.to_s && (bill.to_s + bill.energy_kwh).is_finite(),
                "{bill:?}"
            );
        }
        Ok(Vec::new())
    });
}

#[test]
fn positions_and_unknown_phases_in_a_stream() {
    let grid = feeders::ieee34();
    let text =
        "time,bus,phase,to_bus,quantity,value,sigma\n10:00,814,,850,tap,3,\n10:00,844,,,state,off,
10:15,822,?,,p_kw,5,1\n";
    fuzz(23, text, |bytes| {
        let mut stream = ReadingStream::new(Dialect::new()).for_grid(&grid);
        Ok([stream.push(bytes)?, stream.finish()?].concat())
    });
}

#[test]
fn exports_and_meter_tables() {
    let export = export();
    let listed = export.clone().meter_table(METERS.as_bytes());
    fuzz(5, EXPORT, |bytes| Ok(listed.read(bytes)?.snapshots));
    fuzz(6, METERS, |bytes| {
        Ok(export.clone().meter_table(bytes).read(EXPORT.as_bytes())?.snapshots)
    });
}

#[test]
fn layouts_of_exports() {
    let export = support::export().sign(Sign::Consumption).skip_unknown_meters(true);
    let obis =
        "MPRN,From,To,Duration,OBIS,Value,Unit\nA1,2026-03-29 01:30,01:45,15,1-0:1.29.1*255,5,Wh
A1,2026-03-29 01:45,03:00,15,1-0:1.29.2,5,Wh\nA1,2026-03-29 01:45,03:00,15,32.7.0,230,V\n";
    let files = [
        "export-row-per-register/export.csv",
        "export-row-per-register/esb.csv",
        "export-tariff-registers/export.csv",
        "export-mixed-intervals-on-bus/export.csv",
        "export-wide-layouts/export.csv",
        "export-wide-layouts/matrix.csv",
        "export-wide-layouts/greenbutton.csv",
        "export-wide-layouts/nem12.csv",
    ];
    for (seed, text) in (7..).zip(files.map(support::file).into_iter().chain([obis.into()])) {
        fuzz(seed, &text, |bytes| Ok(export.read_all([("A1.csv", bytes)])?.snapshots));
    }
}

#[test]
fn workbooks() {
    let export = support::export();
    let sheet = workbooks::sheet(&workbooks::ROWS);
    let read = |bytes: &[u8]| Ok(export.read(bytes)?.snapshots);
    fuzz(20, &sheet, |sheet| read(&workbooks::pack(&[("Data", sheet)])));
    let packed = workbooks::pack(&[("Data", sheet.as_bytes())]);
    for bytes in mutants(21, &packed) {
        assert!(read(&bytes).as_deref().map_or(true, is_sound));
    }
}
