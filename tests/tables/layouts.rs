//! The layouts in which utilities export, each read with no renaming.

use feederscope::{
    Accuracy, Load, Phase, Sensor, Site,
    formats::{MeterExport, Sign},
};

use super::support::{assert_noted, assert_refused, export, file, grid, kw, read, values};

const QUARTERS: &str = "2 1.6 2.4 1.2";

#[test]
fn a_row_for_each_register() {
    let fluvius = file("export-row-per-register/export.csv");
    let renamed = (export().column("Van (datum)", "date").column("Van (tijdstip)", "time"))
        .column("Tot (datum)", "")
        .column("Tot (tijdstip)", "")
        .column("Volume", "import kWh");
    for export in [export(), renamed] {
        assert_eq!(kw(&read(&export, &fluvius), 3), QUARTERS);
        // The day's tariff takes over from the night's, and the home feeds in.
        let changed = fluvius
            .replace("Afname Nacht;0,3", "Afname Dag;0,3")
            .replace("Injectie Nacht;0,0", "Injectie Nacht;0,5");
        assert_eq!(kw(&read(&export, changed), 2), "0 -0.4 0.4 -0.8");
    }
    let esb = file("export-row-per-register/esb.csv");
    assert_eq!(kw(&read(&export(), &esb), 2), QUARTERS);
    assert_eq!(kw(&read(&export().meter_table("mprn,bus\n1001,3\n1002,2\n"), &esb), 3), QUARTERS);
}

#[test]
fn cells_name_a_values_register_and_unit() {
    let csv = "meter,time,channel,value,uom\nA1,10:00,Delivered,3000,W\nA1,10:00,Received,1,kW\n\
        A1,10:00,Voltage L-N,230.9401077,V\nA1,10:00,Frequency,50,Hz\nA1,10:00,X7,4,kvar\n";
    assert_refused(&export(), csv, "positive in \"X7 kvar\"");
    let data = read(&export().column("X7", "capacitive"), csv);
    assert_eq!(kw(&data, 2), "2");
    assert_eq!(
        [Sensor::voltage(2), Sensor::reactive_power(2)].map(|sensor| values(&data, &sensor)),
        ["1", "-4"]
    );
    assert_noted(&data, "registers that are not used: \"Frequency Hz\"");
    assert_refused(
        &export(),
        "meter,time,kind,Import kW\nA1,10:00,x,1\nA1,10:00,y,2\n",
        "name it \"register\"",
    );
    // A kind of customer, or a flag of quality, is no register.
    assert_eq!(
        kw(
            &read(&export(), "meter,time,Type,Read Type,Import kW\nA1,10:00,PV generation,A,1\n"),
            2
        ),
        "1"
    );
}

#[test]
fn tariffs_add_up() {
    let csv = file("export-tariff-registers/export.csv");
    let renamed = export()
        .column("Import T1 kWh", "import register kWh")
        .column("Import T2 kWh", "import register kWh");
    for export in [export(), renamed] {
        assert_eq!(kw(&read(&export, &csv), 2), "- 2 2 2 2");
    }
    let intervals = "meter,time,Peak import kWh,Off-peak import kWh,Peak kW\nA1,06:30,,1,9\nA1,07:00,0,2,9\nA1,07:30,3,,9\n";
    assert_eq!(kw(&read(&export(), intervals), 2), "2 4 6");
    let with_total = "meter,time,Import kWh,Day kWh,Night kWh\nA1,06:30,1,0,1\nA1,07:00,2,2,0\n";
    assert_eq!(kw(&read(&export(), with_total), 2), "2 4");
}

#[test]
fn obis_codes() {
    let wide = "meter,time,1.8.1,1.8.2,1-0:2.8.0*255 [Wh],1.6.0,Spannung 1.0.32.7.0.255,5.29.0,6.29.0,4.29.0
A1,10:00,10,20,5000,9,230.9401077,1,0.5,0.25\nA1,10:30,11,20.5,5250,9,230.9401077,1,0,0\n";
    let data = read(&export(), wide);
    assert_eq!(kw(&data, 2), "- 2.5");
    assert_eq!(values(&data, &Sensor::reactive_power(2)), "2.5 2");
    assert_eq!(values(&data, &Sensor::voltage((2, Phase::A))), "1 1");
    assert_noted(&data, "columns that are not used: \"1.6.0\"");
    let long = "Zählpunkt;Zeitstempel;OBIS;Wert\nA1;10:00;1-1:1.29.0;0,5\nA1;10:00;1-1:2.29.0;0\n\
        A1;10:15;1-1:1.29.0;0\nA1;10:15;1-1:2.29.0;1\nB2;10:15;16.7.0;-3\nB2;10:15;7-0:3.0.0;8\n";
    let data = read(&export(), long);
    assert_eq!([kw(&data, 2), kw(&data, 3)], ["2 -4", "- -3"]);
}

#[test]
fn a_row_for_each_day_and_nem12() {
    let (days, nem12) =
        (file("export-wide-layouts/export.csv"), file("export-wide-layouts/nem12.csv"));
    let numbered: String = (1..=48).map(|number| format!(",HH{number}")).collect();
    let numbered = format!("Meter,Date{numbered}\n{}", days.split_once('\n').unwrap().1);
    for (text, count) in
        [(&days, 96), (&days.replace("24:00", "00:00"), 96), (&numbered, 96), (&nem12, 48)]
    {
        let data = read(&export().sign(Sign::Consumption), text);
        assert!(kw(&data, 3).starts_with("0.6 0.7 0.8 0.9 1 0.6"), "{text}");
        assert_eq!(
            (data.snapshots.len(), data.snapshots[0].label.as_str()),
            (count, "2026-05-14 00:30")
        );
        assert!(
            data.snapshots
                .windows(2)
                .all(|pair| pair[1].time_s.unwrap() - pair[0].time_s.unwrap() == 1800.0)
        );
    }
    assert_noted(&read(&export().sign(Sign::Consumption), &days), "taken as: kWh");
    assert!(kw(&read(&export().column("*", "export Wh"), &days), 2).starts_with("-0.0006 "));
    let by_register = "Meter,Date,Channel,Unit,12:00 AM,1:00 AM,2:00 AM\nA1,2026-05-14,E1,Wh,500,,700\nA1,2026-05-14,B1,Wh,0,0,900\n";
    assert_eq!(kw(&read(&export(), by_register), 2), "0.5 - -0.2");
}

#[test]
fn nem12_adds_circuits_and_heeds_quality_and_revisions() {
    let day = |kwh: f64, quality: &str| {
        format!("300,20260514,{}{quality},,,,\n", format!("{kwh},").repeat(24))
    };
    let stream =
        |suffix: &str, unit: &str| format!("200,6001,E1E2B1,1,{suffix},N1,A1,{unit},60,\n");
    let text = [
        "100,NEM12,202605150300,A,B\n".into(),
        stream("E1", "KWH")
            + &day(9.0, "E52")
            + &day(3.0, "V")
            + "400,1,1,A,,\n400,2,2,N,,\n400,3,24,A,,\n",
        stream("E2", "WH") + &day(500.0, "A"),
        stream("B1", "kWh") + &day(1.0, "A"),
        stream("K1", "kvarh") + &day(0.25, "A"),
        stream("F1", "kWh") + &day(3.5, "A") + "900\n",
    ];
    let data = read(&export(), text.concat());
    assert!(kw(&data, 2).starts_with("2.5 8.5 2.5"), "{}", kw(&data, 2));
    assert!(values(&data, &Sensor::reactive_power(2)).starts_with("-0.25"));
    // `date -u -d 2026-05-14T01:00+10:00 +%s`
    assert_eq!(data.snapshots[0].time_s, Some(1_778_684_400.0));
    assert_noted(&data, "a later record replaces: 23");
    assert_noted(&data, "not used: \"F1 kWh\"");
    assert!(
        kw(&read(&export(), text.concat().replace(&day(9.0, "E52"), "")), 2)
            .starts_with("2.5 - 2.5")
    );
    assert_refused(
        &export(),
        text.concat().replace(",60,", ",30,"),
        "line 3: expected a date, 48 values",
    );
    assert_refused(&export(), text.concat().replace("NEM12", "NEM13"), "only NEM12");
}

#[test]
fn a_column_for_each_meter() {
    let (csv, signed) = (file("export-wide-layouts/matrix.csv"), export().sign(Sign::Consumption));
    let bare = csv.replace(" kW", "");
    for (export, text) in [
        (&signed, csv.clone()),
        (&export(), csv.replace("A1 kW", "Import kW (A1)").replace("B2 kW", "B2_import_kW")),
        (&signed, bare.replacen('\n', "\n,kW,kW\n", 1)),
        (&export().column("*", "import kW"), bare.clone()),
    ] {
        let data = read(export, &text);
        assert_eq!([kw(&data, 2), kw(&data, 3)], ["0.5 0.4 0.6 0.3"; 2], "{text}");
    }
    assert_refused(&signed, bare, "have no unit");
    assert_refused(&signed, csv.replace("B2", "C3"), "meter C3 is not in the meter table");
    let data = read(&signed.skip_unknown_meters(true), csv.replace("B2", "C3"));
    assert_eq!(data.skipped_meters, ["C3".into()]);
}

#[test]
fn a_single_meters_file() {
    let old_button = "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST\n".to_owned()
        + &["00:00,00:14,0.5", "00:15,00:29,0.4", "00:30,00:44,0.6", "00:45,00:59,0.3"]
            .map(|cells| format!("Electric usage,2026-05-14,{cells},kWh,$0.11\n"))
            .concat();
    for text in [
        file("export-wide-layouts/greenbutton.csv"),
        file("export-wide-layouts/n3rgy.csv"),
        old_button,
    ] {
        assert_refused(&export(), &text, "the option `meter`");
        assert_eq!(kw(&read(&export().meter("B2"), &text), 3), QUARTERS);
        assert_eq!(kw(&read(&export().meter_table("meter,bus\nX,2\n"), &text), 2), QUARTERS);
        assert_eq!(kw(&read(&export(), format!("Meter number:,B2\n{text}")), 3), QUARTERS);
        assert_eq!(
            kw(&export().read_all([("2026/usage_A1_may.csv", &text)]).unwrap(), 2),
            QUARTERS
        );
    }
}

#[test]
fn files_of_different_layouts_are_read_together() {
    let files = [
        ("A1 in.csv", "End,Import kWh register\n2026-05-14 00:00,10\n2026-05-14 00:15,11\n"),
        (
            "A1 in later.csv",
            "End;Import Wh register\n14.05.2026 00:15;11000\n14.05.2026 00:30;13000\n",
        ),
        (
            "out.csv",
            "meter,Start,Export kW\nA1,2026-05-14 00:00,1\nA1,2026-05-14 00:15,2\nC3,2026-05-14 00:15,2\n",
        ),
    ];
    let message = export().read_all(files).unwrap_err().to_string();
    assert!(
        message.starts_with("meter export \"out.csv\", line 4: meter C3 is not in"),
        "{message}"
    );
    let data = export().skip_unknown_meters(true).read_all(files).unwrap();
    assert_eq!(kw(&data, 2), "- 3 6");
    assert_noted(&data, "skipped (1): C3");
    let differing = files[1].1.replace("11000", "11500");
    let message = export().read_all([files[0], ("A1.csv", &differing)]).unwrap_err().to_string();
    assert!(
        message.ends_with("other values for this time on line 3 of meter export \"A1 in.csv\""),
        "{message}"
    );
}

#[test]
fn meters_of_unknown_phase_are_spread_over_the_filed_ones() {
    let loads = [Phase::B, Phase::C].map(|phase| Load::new((3, phase), 1.0, 0.0));
    let grid = grid().to_builder().loads(loads).build().unwrap();
    let export = MeterExport::new(&grid, Accuracy::exact())
        .meter_table("meter,bus,phase\nA,2,?\nB,3,Unknown\nC,3,b\n");
    let data =
        read(&export, "meter,time,Import kW,V\nA,10:00,1,230\nB,10:00,2,230\nC,10:00,3,230\n");
    assert_eq!(data.unknown_phases, [Site::from((2, Phase::A)), (3, Phase::C).into()]);
    assert_eq!(values(&data, &Sensor::active_power((3, Phase::C))), "2");
}
