//! Meter exports: units, signs, energy, and several meters on a bus.

use approx::assert_relative_eq;
use feederscope::{
    Accuracy, Phase, Sensor, Site, Snapshot, feeders,
    formats::{Dialect, MeterExport, Sign, VoltageBasis},
};

/// On IEEE 34, whose bus 822 has 24.9 kV.
fn export() -> MeterExport {
    MeterExport::new(&feeders::ieee34(), Accuracy::exact().power_percent(1.0))
}

fn read(export: &MeterExport, csv: &str) -> Vec<Snapshot> {
    export.read(csv.as_bytes()).unwrap_or_else(|error| panic!("{error} in\n{csv}")).snapshots
}

fn refusal(export: &MeterExport, csv: &str) -> String {
    export.read(csv.as_bytes()).unwrap_err().to_string()
}

/// Each snapshot's value of the sensor, unless it is absent.
fn series(snapshots: &[Snapshot], sensor: &Sensor) -> Vec<Option<f64>> {
    let value = |snapshot: &Snapshot| {
        let mut found = snapshot.readings.iter().filter(|r| r.sensor == *sensor && !r.is_absent());
        let value = found.next().map(|reading| (reading.value * 1e6).round() / 1e6);
        assert!(found.next().is_none(), "two readings of {sensor}");
        value
    };
    snapshots.iter().map(value).collect()
}

#[test]
fn a_name_gives_unit_sign_and_phase() {
    let (p, q, v) = (Sensor::active_power(822), Sensor::reactive_power(822), Sensor::voltage(822));
    let line_to_neutral = 24_900.0 / 3.0_f64.sqrt();
    for (name, written, sensor, expected) in [
        ("Import kW", 2.0, &p, 2.0),
        ("Import K W", 2.0, &p, 2.0),
        ("generation [MW]", 2.0, &p, -2000.0),
        ("ActivePowerConsumedW", 2.0, &p, 0.002),
        ("p_load_kw", -2.0, &p, -2.0),
        ("A- (kWh/15min)", 2.0, &p, -8.0),
        ("Wh delivered, 30 min", 500.0, &p, 1.0),
        ("Q+ kvar", 2.0, &q, 2.0),
        ("Reactive energy capacitive (Mvarh per 1 h)", 2.0, &q, -2000.0),
        ("v_pu", 1.02, &v, 1.02),
        ("Voltage (p.u.)", 1.02, &v, 1.02),
        ("kV L-L", 24.9, &v, 1.0),
        ("Voltage line-to-neutral (V)", line_to_neutral, &v, 1.0),
        ("U L2 [V]", line_to_neutral, &Sensor::voltage((822, Phase::B)), 1.0),
        ("Voltage A (V)", line_to_neutral, &Sensor::voltage((822, Phase::A)), 1.0),
        ("Vca", 24_900.0, &Sensor::voltage((822, Phase::CA)), 1.0),
        ("Import kW phase A", 2.0, &Sensor::active_power((822, Phase::A)), 2.0),
        ("Current (A)", 7.0, &Sensor::current(822), 7.0),
        ("I3 (A)", 7.0, &Sensor::current((822, Phase::C)), 7.0),
    ] {
        let snapshots = read(&export(), &format!("time,bus,\"{name}\"\n10:00,822,{written}\n"));
        assert_eq!(series(&snapshots, sensor), [Some(expected)], "{name}");
    }
}

#[test]
fn what_a_name_leaves_open_comes_from_the_caller() {
    let csv = "time,bus,kW,V\n10:00,822,2,24900\n";
    assert!(refusal(&export(), csv).contains("`sign`"));
    let signed = export().sign(Sign::Generation);
    assert!(refusal(&signed, csv).contains("`volts`"));
    assert!(
        refusal(&signed.clone().volts(VoltageBasis::LineToNeutral), csv)
            .contains("24900 is 1.732 pu at bus 822")
    );
    let snapshots = read(&signed.volts(VoltageBasis::LineToLine), csv);
    assert_eq!(series(&snapshots, &Sensor::active_power(822)), [Some(-2.0)]);
    assert_eq!(series(&snapshots, &Sensor::voltage(822)), [Some(1.0)]);

    let german = "Zeit;Knoten;Bezug;Tarif kW\n10:00;822;2,5;1\n";
    let named = export()
        .column("Zeit", "time")
        .column("knoten", "bus")
        .column("Bezug", "import kW")
        .column("Tarif kW", "");
    assert_eq!(series(&read(&named, german), &Sensor::active_power(822)), [Some(2.5)]);
}

#[test]
fn units_may_stand_in_a_row_of_their_own() {
    let snapshots = read(&export(), "time,bus,Import,Export\n,,W,W\n10:00,822,500,2000\n");
    assert_eq!(series(&snapshots, &Sensor::active_power(822)), [Some(-1.5)]);
}

#[test]
fn a_cell_may_repeat_its_columns_unit_and_no_other() {
    let snapshots = read(&export(), "time;bus;Import kW\n10:00;822;2,5 kW\n");
    assert_eq!(series(&snapshots, &Sensor::active_power(822)), [Some(2.5)]);
    assert!(
        refusal(&export(), "time;bus;Import kW\n10:00;822;2,5 MW\n").contains("expected a number")
    );
}

#[test]
fn a_meter_at_the_source_is_pointed_out() {
    let data = export().read(b"time,bus,Import kW\n10:00,800,1000\n").unwrap();
    assert!(
        data.notes[0]
            .starts_with("row 2, active power at bus 800 = 1000 kW says that the source takes")
    );
}

#[test]
fn unclear_exports_are_refused_and_other_columns_are_reported() {
    for (csv, expected) in [
        ("time,bus,Active power\n10:00,822,1\n", "\"Active power\" has no unit"),
        ("time,bus,Import kWh T1\n10:00,822,1\n", "has the word \"t1\""),
        ("time,bus,Import kWh X1\n10:00,822,1\n", "has the word \"x1\""),
        ("time,bus,Reactive power (kW)\n10:00,822,1\n", "does not fit"),
        ("time,bus,Import kW,Load kW\n10:00,822,1,1\n", "all give the active power"),
        (
            "time,bus,Import kW,Export kW\n10:00,822,0,-1\n",
            "line 2: column \"Export kW\": it is negative",
        ),
        ("time,bus,Import kWh\n10:00,822,1\n", "`interval_s`"),
        ("time,meter,Import kW\n10:00,822,1\n", "`meter_table`"),
        ("time,bus,Import kW\n10:00,999,1\n", "line 2: bus 999 is not in the grid"),
        (
            "time,bus,Import kW\n10:00,822,1\n10:00,822,2\n",
            "line 3: meter 822 has other values for this time on line 2",
        ),
    ] {
        let message = refusal(&export(), csv);
        assert!(message.contains(expected), "{message}");
    }
    let data = export()
        .read(b"time,bus,Import kW,Max kW,kVA,Remark\n10:00,822,1,9,9,x\n10:00,822,1,9,9,x\n")
        .unwrap();
    assert_eq!(series(&data.snapshots, &Sensor::active_power(822)), [Some(1.0)]);
    assert_eq!(
        data.notes,
        [
            "columns that are not used: \"Max kW\", \"kVA\", \"Remark\"",
            "rows that repeat another, and count once: 1"
        ]
    );
}

#[test]
fn interval_energy_is_mean_power_despite_gaps_and_unsteady_clocks() {
    let csv = "time,bus,Import kWh,Export kWh\n10:00:03,822,1,0\n10:14:58,822,0.5,1\n10:30:02,822,,0\n11:00:00,822,2,0\n";
    let power = |export| series(&read(&export, csv), &Sensor::active_power(822));
    assert_eq!(power(export()), [Some(4.0), Some(-2.0), None, Some(8.0)]);
    assert_eq!(power(export().interval_s(300.0))[0], Some(12.0));
    let stated = read(&export(), "time,bus,Interval (min),Import kWh\n10:00,822,30,1\n");
    assert_eq!(series(&stated, &Sensor::active_power(822)), [Some(2.0)]);
}

#[test]
fn a_register_is_differenced_across_the_change_of_the_clocks() {
    let rows =
        [("01:00", 100), ("01:30", 101), ("03:00", 103), ("03:30", 0), ("04:00", 4), ("06:00", 9)];
    let rows = rows.map(|(time, kwh)| format!("2026-03-29 {time},822,{kwh}\n")).concat();
    let local = export().dialect(Dialect::new().time_zone("CET-1CEST,M3.5.0,M10.5.0/3"));
    let snapshots = read(&local, &format!("time,bus,Import kWh register\n{rows}"));
    assert_eq!(
        series(&snapshots, &Sensor::active_power(822)),
        [None, Some(2.0), Some(4.0), None, Some(8.0), None]
    );
}

#[test]
fn a_register_does_not_pass_for_interval_energy() {
    let rows: String = (10..20).map(|hour| format!("{hour}:00,822,{}\n", 5000 + hour)).collect();
    assert!(refusal(&export(), &format!("time,bus,Import kWh\n{rows}")).contains("keeps rising"));
    assert_eq!(
        read(&export(), &format!("time,bus,Interval import kWh\n{rows}"))[0].readings[0].value,
        5010.0
    );
}

#[test]
fn the_customers_of_a_bus_add_up_only_when_all_are_read() {
    let export = export().meter_table(b"meter,bus\nA,822\nB,822\nC,846\nD,846\n");
    let csv = "meter,time,Import kW\nA,10:00:01,3\nB,09:59:58,4\nC,10:00:00,1\nA,10:15:00,3\nC,10:15:00,1\n";
    let data = export.read(csv.as_bytes()).unwrap();
    assert_eq!(series(&data.snapshots, &Sensor::active_power(822)), [Some(7.0), None]);
    assert_relative_eq!(data.snapshots[0].readings[0].sigma, 0.05);
    assert_eq!(series(&data.snapshots, &Sensor::active_power(846)), [None, None]);
    assert!(data.notes[0].ends_with("unread: D"), "{:?}", data.notes);
    assert!(
        refusal(&export, "meter,time,Import kW\nE,10:00,1\n")
            .contains("line 2: meter E is not in the meter table")
    );
}

#[test]
fn the_meter_table_gives_phase_branch_and_ratios() {
    let table = b"meter,bus,phase,to_bus,multiplier,nominal_v\nhead,800,,802,100,120\nhome,822,b,,,240\nshop,846,,,,\nflat,846,a,,,\n";
    let csv = "meter,time,Import kW,V\nhead,10:00,11,126\nhome,10:00,2,228\nshop,10:00,5,0\nflat,10:00,1,\n";
    let snapshots = read(&export().meter_table(table), csv);
    for (sensor, expected) in [
        (Sensor::active_power(Site::flow(800, 802)), Some(1100.0)),
        (Sensor::voltage(Site::flow(800, 802)), Some(1.05)),
        (Sensor::active_power((822, Phase::B)), Some(2.0)),
        (Sensor::voltage((822, Phase::B)), Some(0.95)),
        (Sensor::active_power(846), Some(6.0)),
        (Sensor::voltage(846), None),
    ] {
        assert_eq!(series(&snapshots, &sensor), [expected], "{sensor}");
    }
}

#[test]
fn a_total_beside_its_phases_counts_once() {
    let csv = "meter,bus,time,kW L1,kW L2,kW L3,kW total\nA,822,10:00,1,2,3,6\nB,822,10:00,,,,4\nC,846,10:00,1,2,3,6\n";
    let snapshots = read(&export().sign(Sign::Consumption), csv);
    assert_eq!(series(&snapshots, &Sensor::active_power(822)), [Some(10.0)]);
    assert_eq!(series(&snapshots, &Sensor::active_power((846, Phase::C))), [Some(3.0)]);
    assert_eq!(snapshots[0].readings.len(), 4);
}

#[test]
fn an_export_is_told_from_a_table_of_readings() {
    assert!(MeterExport::recognises(b"June\nMeter;Time;kW\n"));
    assert!(!MeterExport::recognises(b"time,bus,quantity,value,sigma\n"));
    assert!(!MeterExport::recognises(b"time,bus,value,sigma\n"));
}
