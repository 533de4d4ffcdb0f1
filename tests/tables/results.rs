//! Results as CSV, JSON and SVG: numbers read back exactly, and names stay text.

use feederscope::{
    Branch, Bus, CoupledEstimator, Estimate, Grid, Id, Impedance, Load, Metering, PowerFlow,
    Reading, Snapshot, Source,
    formats::{ResultTable, read_unmetered},
    simulate::RandomFeeder,
};

const NAMES: [&str; 5] = ["=1+1", "@SUM(A1)", "-7", "a,\"b\";c", "<b>&\u{1}</b>"];

/// A chain whose last load no reading reaches.
fn estimate() -> Estimate {
    let line = Impedance::ohms(0.5, 0.3);
    let grid = Grid::builder()
        .buses(NAMES.map(|name| Bus::new(name, 10.0)))
        .branches(NAMES.windows(2).map(|ends| Branch::line(ends[0], ends[1], line)))
        .loads(NAMES[1..].iter().map(|name| Load::new(*name, 100.0, 20.0)))
        .source(Source::new(NAMES[0]))
        .build()
        .unwrap();
    let powers = NAMES[1..4]
        .iter()
        .flat_map(|name| [Reading::p_kw(*name, 100.0, 1.0), Reading::q_kvar(*name, 20.0, 1.0)]);
    let snapshots =
        [Snapshot::new(powers.chain([Reading::voltage_pu(NAMES[0], 1.0, 0.001)])).label("+now")];
    let metering = Metering::builder(&grid).read_in(&snapshots).build().unwrap();
    CoupledEstimator::new(&grid, &metering).unwrap().solve(&snapshots).unwrap()
}

fn table(estimate: &Estimate) -> ResultTable {
    let mut table = ResultTable::new();
    table.push(estimate).unwrap();
    table
}

#[test]
fn csv_holds_the_estimate_and_no_formula() {
    let estimate = estimate();
    let text = table(&estimate).to_csv();
    assert!(text.starts_with("time,bus,v_pu,angle_deg,p_kw,q_kvar,v_sigma,p_sigma,q_sigma\n"));
    let rows: Vec<_> =
        csv::Reader::from_reader(text.as_bytes()).into_records().map(Result::unwrap).collect();
    assert_eq!(
        rows.iter().map(|row| &row[1]).collect::<Vec<_>>(),
        ["'=1+1", "'@SUM(A1)", "-7", NAMES[3], NAMES[4]]
    );
    for (row, name) in rows.iter().zip(NAMES) {
        let (voltage, load) = (
            estimate.at(0).unwrap().voltage(name).unwrap(),
            estimate.at(0).unwrap().load(name).unwrap(),
        );
        let (v, p, q) = (voltage.magnitude_pu, load.p_kw, load.q_kvar);
        let written: Vec<f64> = row.iter().skip(2).map(|cell| cell.parse().unwrap()).collect();
        assert_eq!(
            written,
            [v.value, voltage.angle_deg.value, p.value, q.value, v.sigma, p.sigma, q.sigma]
        );
        assert_eq!(&row[0], "'+now");
    }
    assert_eq!(&rows[4][7], "inf");
    assert_eq!(read_unmetered(b"bus\n'=1+1\n").unwrap()[0].place().bus, Id::from(NAMES[0]));
}

#[test]
fn json_holds_the_names_as_they_are() {
    let estimate = estimate();
    let json: serde_json::Value = serde_json::from_str(&table(&estimate).to_json()).unwrap();
    let buses = &json["snapshots"][0]["buses"];
    assert_eq!(json["snapshots"][0]["time"], "+now");
    assert_eq!(
        (&buses[0]["bus"], &buses[2]["bus"], &buses[4]["bus"]),
        (&NAMES[0].into(), &(-7).into(), &NAMES[4].into())
    );
    assert_eq!(buses[1]["p_sigma"], estimate.at(0).unwrap().load(NAMES[1]).unwrap().p_kw.sigma);
    assert_eq!(buses[4].get("p_sigma"), Some(&serde_json::Value::Null));
    assert!(serde_json::from_str::<serde_json::Value>(&ResultTable::new().to_json()).is_ok());
}

#[test]
fn a_plot_shows_markup_as_text() {
    let table = table(&estimate());
    let svg = table.to_svg([NAMES[1], NAMES[4]]).unwrap();
    assert!(svg.contains("Bus &lt;b&gt;&amp; &lt;/b&gt;: undetermined"), "{svg}");
    assert!(!svg.contains("<b>") && !svg.contains('\u{1}') && !svg.contains("NaN"));
    assert!(
        table.to_svg(["elsewhere"]).unwrap_err().to_string().contains("no load at bus elsewhere")
    );
    assert!(ResultTable::new().to_svg([1]).is_err());
}

#[test]
fn three_phases_add_a_column_and_a_line_each() {
    let grid = RandomFeeder::new(100).three_phase(true).build().unwrap();
    let mut table = ResultTable::new();
    table.push_state("", &PowerFlow::new(&grid).solve().unwrap()).unwrap();
    let csv = table.to_csv();
    assert!(csv.starts_with(&format!(
        "time,bus,phase,v_pu,angle_deg,p_kw,q_kvar\n0,{},a,",
        grid.buses()[0].id
    )));
    assert_eq!(csv.lines().count(), 1 + 300);
    assert!(table.to_svg(grid.places()).unwrap().contains("the 12 largest of 300 loads"));
}
