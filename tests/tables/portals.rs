//! Exports shaped like those of utilities' portals and public data sets, with figures of our own.

use feederscope::{
    Sensor,
    formats::{Dialect, Sign},
};

use super::support::{assert_noted, assert_refused, export, kw, read, values};

const LONDON: &str = "GMT0BST,M3.5.0/1,M10.5.0";

#[test]
fn each_shape_gives_the_same_powers() {
    let shapes = [
        // The unit is in the title.
        "Meter Number,A1\nInterval UOM,Minute(s)\nReading Start,5/14/2026 00:00\nTotal Usage,0.9\nUOM,kWh
Meter Number,Date,Start Time,Duration,Consumption,Generation,Net
\"A1\",\"5/14/2026\",\"12:00 AM\",\"30\",\"1.0\",\"0.0\",\"1.0\"
\"A1\",\"5/14/2026\",\"12:30 AM\",\"30\",\"0.5\",\"1.0\",\"-0.5\"\n",
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION
'10440001,05/14/2026,05/15/2026 07:37:17,23:30,23:45,0.5,A,Consumption
'10440001,05/14/2026,05/15/2026 07:37:17,23:45,00:00,0,A,Consumption
'10440001,05/14/2026,05/15/2026 07:37:17,23:30,23:45,0,A,Surplus Generation
'10440001,05/14/2026,05/15/2026 07:37:17,23:45,00:00,0.25,A,Surplus Generation\n",
        "From (date);From (time);Until (date);Until (time);EAN code;Meter;Meter type;Register;Volume;Unit;Validation status
14/05/2026;06:45:00;14/05/2026;07:00:00;=\"54\";A1;Digital meter;Offtake Night;0,500;kWh;Read
14/05/2026;06:45:00;14/05/2026;07:00:00;=\"54\";A1;Digital meter;Injection Night;0,000;kWh;Read
14/05/2026;07:00:00;14/05/2026;07:15:00;=\"54\";A1;Digital meter;Offtake Day;0,000;kWh;Read
14/05/2026;07:00:00;14/05/2026;07:15:00;=\"54\";A1;Digital meter;Injection Day;0,250;kWh;Read\n",
        "Du (date);De (heure);Au (date);À (heure);Code EAN;Compteur;Registre;Volume;Unité
14-05-2026;06:45:00;14-05-2026;07:00:00;54;A1;Prélèvement nuit;0,5;kWh
14-05-2026;06:45:00;14-05-2026;07:00:00;54;A1;Injection nuit;0;kWh
14-05-2026;07:00:00;14-05-2026;07:15:00;54;A1;Prélèvement jour;0;kWh
14-05-2026;07:00:00;14-05-2026;07:15:00;54;A1;Injection jour;0,25;kWh\n",
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) \nA1,Std,2026-05-14 00:30:00.0000000, 1 \nA1,Std,2026-05-14 01:00:00.0000000, -0.5 \n",
        "Energy Usage Information\n\"Meter: A1\"\n\n\"Data for period starting: 2026-05-14 00:00:00  for 24 hours\"
Energy Delivered time period,Usage Delivered(Real energy in kilowatt-hours),Reading quality
\"2026-05-14 23:00:00\u{a0}to 2026-05-15 00:00:00\",\"2.000\",\"\"\n
Energy Received time period,Usage Received(Real energy in kilowatt-hours),Reading quality
\"2026-05-14 23:00:00\u{a0}to 2026-05-15 00:00:00\",\"0.000\",\"\"\n
\"Data for period starting: 2026-05-15 00:00:00  for 24 hours\"
Energy Delivered time period,Usage Delivered(Real energy in kilowatt-hours),Reading quality
\"2026-05-15 00:00:00\u{a0}to 2026-05-15 01:00:00\",\"0.500\",\"\"\n
Energy Received time period,Usage Received(Real energy in kilowatt-hours),Reading quality
\"2026-05-15 00:00:00\u{a0}to 2026-05-15 01:00:00\",\"1.500\",\"\"\n",
        "Zählpunkt;Messzeitpunkt;Verbrauch (kWh);Einspeisung (kWh);Qualität\nA1;14.05.2026 00:15;0,5;0;G\nA1;14.05.2026 00:30;0;0,25;G\n",
        "CUPS;Fecha;Hora;Consumo_kWh;Metodo_obtencion\nA1;14/05/2026;23;2;R\nA1;14/05/2026;24;-1;R\n",
        "Meter,Date,Hour Ending,Kilowatt-hours\nA1,2026-05-14,23:00,2\nA1,2026-05-14,24:00,-1\n",
        "Settlement Date,Settlement Period,A1 kWh,B2 kWh\n2026-05-14,47,1,0\n2026-05-14,48,-0.5,0\n",
        "Fra;Til;Målenavn;Volum;Enhet;Kvalitet
2026-05-14T10:00+02:00;2026-05-14T10:15+02:00;KWH 15 Forbruk;0,5;kWh;Målt
2026-05-14T10:15+02:00;2026-05-14T10:30+02:00;KWH 15 Forbruk;-0,25;kWh;Målt\n",
        "Mittauspisteen tunnus;Resoluutio;Yksikkötyyppi;Alkuaika;Määrä;Laatu
A1;PT15M;kWh;2026-05-14T10:00:00Z;0,5;OK\nA1;PT15M;kWh;2026-05-14T10:15:00Z;-0,25;OK\n",
        "NMI,RegisterCode,StartDate,EndDate,ProfileReadValue,UOM
A1,9#E1,14/05/2026 10:00:00 AM,14/05/2026 10:29:59 AM,1,kWh\nA1,9#B1,14/05/2026 10:00:00 AM,14/05/2026 10:29:59 AM,0,kWh
A1,9#E1,14/05/2026 10:30:00 AM,14/05/2026 10:59:59 AM,0,kWh\nA1,9#B1,14/05/2026 10:30:00 AM,14/05/2026 10:59:59 AM,0.5,kWh\n",
        "Serial Number,Clock,1-0:1.29.0*255 [Wh],1-0:2.29.0*255 [Wh]\nA1,2026-05-14 10:15,500,0\nA1,2026-05-14 10:30,0,250\n",
        "Meter,Time,Net Consumption (kWh),Demand (kW)\nA1,10:00,1,N/A\nA1,10:30,-0.5,N/A\n",
        "Meter,Data,Hora,Consumo registado (kW)\nA1,2026/05/14,23:45,2\nA1,2026/05/15,00:00,-1\n",
        // Dates that have lost their format.
        "Meter,Date,Time,kWh\nA1,46156,23:45,0.5\nA1,46157,00:00,-0.25\n",
        "Meter,Date,22:30,23:00,23:30\nA1,46156,1,-0.5,\n",
        // Only the cells show which column holds the time.
        "Meter,Gelesen,kW\nA1,2026-05-14 10:00,2\nA1,2026-05-14 10:15,-1\n",
        // Only the cells show which columns hold the meter and the register.
        "Anlage,Time,Art,kW\nA1,10:00,Bezug,2\nA1,10:15,Bezug,0\nA1,10:00,Einspeisung,0\nA1,10:15,Einspeisung,1\n",
    ];
    let export = export().sign(Sign::Consumption);
    for text in shapes {
        let table = if text.starts_with("ESIID") {
            "meter,bus\n10440001,2\n"
        } else if text.starts_with("Fra;") {
            "meter,bus\nA1,2\n"
        } else {
            "meter,bus\nA1,2\nB2,3\n"
        };
        assert_eq!(kw(&read(&export.clone().meter_table(table), text), 2), "2 -1", "{text}");
    }
}

#[test]
fn a_data_frames_index_is_the_time() {
    let text = ",A1,B2\n2026-05-14 10:00,2,3\n2026-05-14 10:15,4,5\n";
    let data = export().column("*", "import kW").read(text).unwrap();
    assert_eq!([kw(&data, 2), kw(&data, 3)], ["2 4", "3 5"]);
    let two = "Meter,Gelesen,Gesendet,Import kW\nA1,2026-05-14 10:00,2026-05-14 11:00,2\n";
    assert_refused(&export(), two, "expected a column named time");
}

#[test]
fn export_that_is_empty_throughout_is_none_and_a_gap_is_absent() {
    let text =
        "Meter,Time,Import kW,Export kW\nA1,10:00,2,\nA1,10:15,3,\nB2,10:00,2,5\nB2,10:15,3,\n";
    let data = read(&export(), text);
    assert_eq!([kw(&data, 2), kw(&data, 3)], ["2 3", "-3 -"]);
    assert_noted(&data, "counts as 0: A1");
}

#[test]
fn energy_with_a_sign_goes_before_power_without() {
    let text = "Meter,Time,Consumption (kWh),Demand (kW)\nA1,10:00,1,9\nA1,10:30,2,9\n";
    assert_eq!(kw(&read(&export(), text), 2), "2 4");
}

#[test]
fn a_voltage_without_a_unit_is_in_volts_if_that_fits() {
    let export = export().meter_table("meter,bus,nominal_v\nA1,2,240\n");
    let data = read(&export, "Meter,Time,Avg Voltage\nA1,10:00,246\n");
    assert_eq!(values(&data, &Sensor::voltage(2)), "1.025");
    assert_noted(&data, "taken as volts");
    assert_refused(&export, "Meter,Time,Voltage\nA1,10:00,0.246\n", "check the unit");
}

#[test]
fn a_kind_of_customer_is_no_register() {
    let data =
        read(&export(), "meter,time,Class,Import kW\nA1,10:00,Load,1\nB2,10:00,Generation,2\n");
    assert_eq!([kw(&data, 2), kw(&data, 3)], ["1", "2"]);
    assert_noted(&data, "not used: \"Class\"");
}

#[test]
fn numbered_intervals_count_from_midnight_when_the_clocks_change() {
    let london = export().dialect(Dialect::new().time_zone(LONDON)).sign(Sign::Consumption);
    for days in [[("03-29", 46), ("03-30", 48)], [("10-25", 50), ("10-26", 48)]] {
        let names: String = (1..=50).map(|number| format!(",HH{number}")).collect();
        let wide = days.map(|(day, count)| format!("A1,2026-{day}{}\n", ",1".repeat(count)));
        let long = days.iter().flat_map(|&(day, count)| {
            (1..=count).map(move |number| format!("A1,2026-{day},{number},1\n"))
        });
        let long = format!("Meter,Date,Period,kWh\n{}", long.collect::<String>());
        for text in [format!("Meter,Date{names}\n{}", wide.concat()), long] {
            let data = read(&london, &text);
            assert_eq!(kw(&data, 2), vec!["2"; days[0].1 + 48].join(" "));
            let times: Vec<_> = data.snapshots.iter().map(|one| one.time_s.unwrap()).collect();
            assert!(times.windows(2).all(|pair| pair[1] - pair[0] == 1800.0));
            let sixth =
                if days[0].1 == 46 { "2026-03-29 04:00+01:00" } else { "2026-10-25 02:00+00:00" };
            assert_eq!(data.snapshots[5].label, sixth);
            if days[0].1 == 50 {
                assert_refused(&export().sign(Sign::Consumption), &text, "more than 24 hours");
            }
        }
    }
    assert_refused(&london, "Meter,Date,Period,kWh\nA1,2026-05-14,7,1\n", "`interval_s`");
    assert_refused(
        &london,
        "Meter,Date,Period,kWh\nA1,2026-03-29,48,1\n",
        "past the end of its day",
    );
}
