//! The tables of readings and of unmetered loads: what their columns mean, and how faults are named.

use feederscope::{
    End, Error, Phase, Reading, Site, UnmeteredLoad,
    formats::{read_readings, read_unmetered},
};

const HEADER: &str = "time,bus,phase,to_bus,quantity,value,sigma\n";

fn readings(rows: &str) -> Vec<Reading> {
    read_readings(format!("{HEADER}{rows}").as_bytes()).unwrap().remove(0).readings
}

fn refusal(rows: &str) -> String {
    read_readings(format!("{HEADER}{rows}").as_bytes()).unwrap_err().to_string()
}

#[test]
fn each_column_goes_where_it_belongs() {
    let read = readings(
        "0,800,,,v_pu,1.05,0\n0,800,b,802,p_kw,-7.5,0.1\n0,Mill,L3,,Q_MVAR,0.5,0.25\n0,0890,ab,,i_a,12,1\n",
    );
    let expected = [
        Reading::voltage_pu(800, 1.05, 0.0).at_row(2),
        Reading::p_kw(Site::flow(800, 802).on(Phase::B), -7.5, 0.1).at_row(3),
        Reading::q_kvar(("Mill", Phase::C), 500.0, 250.0).at_row(4),
        Reading::current_a(("0890", Phase::AB), 12.0, 1.0).at_row(5),
    ];
    assert_eq!(read, expected);
}

#[test]
fn one_of_two_parallel_lines_is_named_by_its_id() {
    let csv = b"time,bus,branch,branch_end,quantity,value,sigma\n0,,L7,to,p_kw,3,1\n";
    assert_eq!(
        read_readings(csv).unwrap()[0].readings,
        [Reading::p_kw(Site::branch("L7", End::To), 3.0, 1.0).at_row(2)]
    );
}

#[test]
fn a_current_and_its_angle_become_a_phasor() {
    let read = readings("0,1,,2,i_angle_deg,-30,0.5\n0,1,,2,i_a,80,1\n0,1,,,angle_deg,2,0.1\n");
    let [along, across] = Reading::current_phasor(Site::flow(1, 2), (80.0, 1.0), (-30.0, 0.5));
    let [_, angle] = Reading::voltage_phasor(1, (1.0, 0.0), (2.0, 0.1));
    assert_eq!(read, [across.at_row(2), along.at_row(3), angle.at_row(4)]);

    let without_angle = readings("0,1,,2,i_angle_deg,,\n0,1,,2,i_a,80,1\n");
    assert!(without_angle[0].is_absent());
    assert_eq!(without_angle[1], Reading::current_a(Site::flow(1, 2), 80.0, 1.0).at_row(3));
    assert!(
        refusal("0,1,,2,i_angle_deg,-30,0.5\n")
            .contains("line 2: i_angle_deg needs a row with i_a")
    );
}

#[test]
fn missing_values_and_infinite_sigmas_are_kept_as_absent_readings() {
    let cells =
        [",1", "NaN,1", "n/a,", "#DIV/0!,1", "NULL,NULL", "-,1", "5,inf", "5,Infinity", "5,∞"];
    let read = readings(&cells.map(|cells| format!("0,1,,,p_kw,{cells}\n")).concat());
    assert_eq!(read.len(), cells.len());
    assert!(read.iter().all(Reading::is_absent), "{read:?}");
}

#[test]
fn a_negative_sigma_names_its_row_counting_empty_lines() {
    let csv = format!("{HEADER}0,1,,,p_kw,5,1\r\n\r\n\r\n0,7,,,p_kw,5,-1\r\n");
    let error = read_readings(csv.as_bytes()).unwrap_err();
    assert!(matches!(error, Error::InvalidReading { .. }));
    assert_eq!(
        error.to_string(),
        "row 5, active power at bus 7 = 5 kW: its sigma is -1, and must not be negative"
    );
}

#[test]
fn faults_name_their_line_and_cause() {
    for (rows, expected) in [
        ("0,1,,,p_kw,5,\n", "it has no sigma"),
        ("0,1,,,p_kw,inf,1\n", "its value is infinite"),
        (
            "0,1,,,p_kw,about 5,1\n",
            "line 2: column \"value\": expected a number, and found \"about 5\"",
        ),
        ("0,1,,,watts,5,1\n", "line 2: column \"quantity\": expected one of v_pu, p_kw"),
        ("0,1,d,,p_kw,5,1\n", "line 2: expected a phase"),
        ("0,,,,p_kw,5,1\n", "line 2: column \"bus\": it is empty"),
        ("0,1,,,p_kw,5,5,1\n", "line 2: it has 8 cells and the header has 7"),
        ("0,1,,,p_kw,5,1\n0,1,,,q_kvar,1", "line 3: the file is cut short"),
        ("0,\"1,,,p_kw,5,1\n0,2,,,p_kw,5,1\n", "line 2: a quote is opened and not closed"),
        (
            "0,1,,,p_kw,5.5,1\n0,1,,,q_kvar,\"5,5\",1\n",
            "line 3: column \"value\": expected a number with a decimal point",
        ),
        ("", "line 1: there are no rows"),
    ] {
        let message = refusal(rows);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn what_is_no_table_of_readings_is_said_to_be() {
    let wide = format!("time,bus,quantity,value,sigma{}\n", ",x".repeat(1000));
    let late = "note\n".repeat(100) + HEADER;
    for (bytes, expected) in [
        (&b""[..], "the file is empty"),
        (b"time,bus,quantity,value\n", "expected a column named sigma"),
        (b"time,bus,quantity,value,value,sigma\n", "two columns are named value"),
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (b"\xff\xfet\0i", "not valid UTF-16LE"),
        (wide.as_bytes(), "the limit is 1000"),
        (late.as_bytes(), "within the first 100 rows"),
        // Untouched zeros take no memory, and the refusal touches none.
        (&vec![0; (2 << 30) + 1], "the limit is 2 GiB"),
    ] {
        let message = read_readings(bytes).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn unmetered_loads_take_every_figure() {
    let csv = "bus,phase,drift_kw,drift_kvar,drift_period_s,kvar_per_kw,power_factor,kvar_sigma,forecast_kw,forecast_sigma,forecast_kvar,forecast_kvar_sigma,rating_kva
820,,4,2,,0.5,,3,50,17,,,
70,a,1,inf,60,,0.9,0.1,,,2,1,15
844
";
    let expected = [
        UnmeteredLoad::at(820).drift(4.0, 2.0).kvar_per_kw(0.5, 3.0).forecast_kw(50.0, 17.0),
        UnmeteredLoad::at((70, Phase::A))
            .drift_rate(1.0, f64::INFINITY, 60.0)
            .power_factor(0.9, 0.1)
            .forecast_kvar(2.0, 1.0)
            .rating_kva(15.0),
        UnmeteredLoad::at(844),
    ];
    assert_eq!(read_unmetered(csv.as_bytes()).unwrap(), expected);
    assert_eq!(read_unmetered(b"Bus\na\n").unwrap(), [UnmeteredLoad::at("a")]);
    assert_eq!(read_unmetered(b"bus,drift_kw,drift_kvar\n").unwrap(), []);
}

#[test]
fn faults_of_unmetered_loads_name_their_line() {
    for (csv, expected) in [
        ("bus,drift_kw,drift_kvar\n1,-1,1\n", "line 2: unmetered load at bus 1: its drift is -1"),
        ("bus,drift_kw\n1,1\n", "line 2: drift_kw is given without drift_kvar"),
        ("bus,forecast_kw\n1,1\n", "line 2: forecast_kw is given without forecast_sigma"),
        ("bus,power_factor,kvar_sigma\n1,1.2,1\n", "its power factor is out of range"),
        ("bus,forecast_mw\n1,1\n", "line 1: the column \"forecast_mw\" is none of"),
        ("bus\n1\n2\n1\n", "line 4: bus 1 is already listed on line 2"),
    ] {
        let message = read_unmetered(csv.as_bytes()).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_position_is_that_of_a_branch_or_a_shunt() {
    let rows = "0,1,,2,tap,-3,\n0,2,,3,State,open,\n0,3,,,position,ON,0.1\n";
    let snapshots = read_readings(format!("{HEADER}{rows}")).unwrap();
    let found: Vec<_> =
        snapshots[0].readings.iter().map(|r| (r.sensor.clone(), r.value, r.sigma)).collect();
    let position = feederscope::Sensor::position;
    assert_eq!(
        found,
        [
            (position(Site::flow(1, 2)), -3.0, 0.0),
            (position(Site::flow(2, 3)), 0.0, 0.0),
            (position(Site::shunt(3)), 1.0, 0.1)
        ]
    );
}

#[test]
fn several_files_form_one_series_and_an_unknown_phase_is_a_filed_one() {
    let load = feederscope::Load::new((3, Phase::C), 1.0, 0.0);
    let grid = super::support::grid().to_builder().load(load).build().unwrap();
    let first = format!("{HEADER}0,3,?,,p_kw,1,1\n1,3,unknown,,p_kw,2,1\n");
    let second = format!("{HEADER}1,3,?,,p_kw,2,1\n2,2,?,,p_kw,3,1\n");
    let dialect = feederscope::formats::Dialect::new();
    let data = dialect.read_readings_for(&grid, [("a", &first), ("b", &second)]).unwrap();
    let sites = [Site::from((3, Phase::C)), (2, Phase::A).into()];
    let found: Vec<_> =
        data.snapshots.iter().flat_map(|s| &s.readings).map(|r| &r.sensor.site).collect();
    assert_eq!(found, [&sites[0], &sites[0], &sites[1]]);
    assert_eq!(data.unknown_phases, sites);
    let faulty = [("a", first), ("b", second.replace(",3,1", ",x,1"))];
    let message = dialect.read_readings_for(&grid, faulty).unwrap_err().to_string();
    assert!(message.starts_with("readings \"b\", line 3"), "{message}");
}

#[test]
fn billed_energy_is_on_the_clock_of_the_readings() {
    let dialect = feederscope::formats::Dialect::new().time_zone("+02:00");
    let bills =
        dialect.read_billed_energy("Bus;From;To;kWh\n7;01.06.2026;02.06.2026;12,5\n").unwrap();
    let [bill] = &bills[..] else { panic!("{bills:?}") };
    assert_eq!(
        (&bill.place, bill.from_s, bill.to_s, bill.energy_kwh),
        (&7.into(), 1_780_264_800.0, 1_780_351_200.0, 12.5)
    );
    let periods = "bus,from,to,kwh\n1,2026-05-01,2026-05-31,1\n2,2026-05-01,2026-06-01,1
3,2026-05-04,2026-05-10,1\n3,2026-05-11,2026-05-20,1\n3,2026-05-20,2026-05-22 12:00,1\n";
    let bills = dialect.read_billed_energy(periods).unwrap();
    let days: Vec<_> = bills.iter().map(|bill| (bill.to_s - bill.from_s) / 86_400.0).collect();
    assert_eq!(days, [31.0, 31.0, 7.0, 9.0, 2.5]);
    let may = |from: &str, to: &str| {
        dialect.read_billed_energy(format!("bus,from,to,kwh\n1,{from},{to},1\n")).unwrap()
    };
    assert_eq!(may("46143", "46173"), may("2026-05-01", "2026-05-31"));
    let message =
        dialect.read_billed_energy("bus,from,to,kwh\n7,2026-06-02,2026-06-01,1\n").unwrap_err();
    assert!(message.to_string().contains("line 2: its period must end"), "{message}");
}
