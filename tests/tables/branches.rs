//! Results for branches, totals of buses, and series that are written piece by piece.

use std::collections::HashMap;

use approx::assert_relative_eq;
use feederscope::{
    Branch, Bus, CoupledEstimator, Estimate, Grid, Impedance, Load, Metering, Phase, PowerFlow,
    Reading, Site, Snapshot, Source, Winding,
    formats::{ResultFormat, ResultTable, ResultWriter},
};

fn rows(csv: &str) -> Vec<HashMap<String, String>> {
    csv::Reader::from_reader(csv.as_bytes()).deserialize().map(Result::unwrap).collect()
}

fn number(row: &HashMap<String, String>, column: &str) -> f64 {
    row[column].parse().unwrap()
}

/// A line of 2 ohms, and a delta-wye transformer to a building.
fn grid(three_phase: bool) -> Grid {
    let transformer = Branch::transformer(2, 3, Impedance::ohms(0.002, 0.01))
        .windings(Winding::Delta, Winding::GroundedWye)
        .shift_deg(30.0);
    let line = Branch::line(1, 2, Impedance::ohms(2.0, 1.0));
    Grid::builder()
        .three_phase(three_phase)
        .buses([Bus::new(1, 10.0), Bus::new(2, 10.0), Bus::new(3, 0.4)])
        .branches([line.clone().id("=a").rating_kva(1000.0), transformer, line.open()])
        .load(Load::new(3, 300.0, 100.0))
        .source(Source::new(1))
        .build()
        .unwrap()
}

/// From the voltage and the powers at the head.
fn estimate(grid: &Grid) -> Estimate {
    let truth = PowerFlow::new(grid).solve().unwrap();
    let phases = if grid.is_three_phase() { Phase::WYE.map(Some).to_vec() } else { vec![None] };
    let readings = phases.into_iter().flat_map(|phase| {
        let site = Site::flow(1, 2).on(phase);
        let flow = truth.flow(&site).unwrap();
        [
            Reading::p_kw(&site, flow.p_kw, 3.0),
            Reading::q_kvar(&site, flow.q_kvar, 3.0),
            Reading::voltage_pu(site, 1.0, 0.001),
        ]
    });
    let snapshots = [Snapshot::new(readings)];
    let metering = Metering::builder(grid).read_in(&snapshots).build().unwrap();
    CoupledEstimator::new(grid, &metering).unwrap().solve(&snapshots).unwrap()
}

#[test]
fn flows_currents_and_losses_obey_the_lines_own_figures() {
    let mut table = ResultTable::new().with_branches();
    table.push(&estimate(&grid(false))).unwrap();
    let [line, transformer, open] = &rows(&table.branches_csv())[..] else { panic!() };
    assert_eq!(
        [&line["branch"], &transformer["branch"], &transformer["loading_percent"]],
        ["'=a", "", ""]
    );
    let (p_kw, q_kvar, amperes) =
        (number(line, "p_from_kw"), number(line, "q_from_kvar"), number(line, "i_from_a"));
    assert_relative_eq!(amperes, p_kw.hypot(q_kvar) / (10.0 * 3.0_f64.sqrt()), max_relative = 1e-6);
    assert_relative_eq!(
        number(line, "loss_kw"),
        3.0 * 2.0 * amperes * amperes / 1e3,
        max_relative = 1e-6
    );
    assert_relative_eq!(
        number(line, "loading_percent"),
        p_kw.hypot(q_kvar) / 10.0,
        max_relative = 1e-6
    );
    assert_relative_eq!(number(line, "p_from_sigma"), 3.0, max_relative = 1e-3);
    // The loss goes with the square of the current, and is known far better than either flow.
    let share = 2.0 * number(line, "i_from_sigma") / amperes;
    assert_relative_eq!(
        number(line, "loss_kw_sigma"),
        share * number(line, "loss_kw"),
        max_relative = 1e-3
    );
    assert_eq!([number(open, "p_from_kw"), number(open, "i_to_a")], [0.0; 2]);
    assert_relative_eq!(
        number(&rows(&table.losses_csv())[0], "loss_kw"),
        p_kw - 300.0,
        epsilon = 1e-3
    );

    let json: serde_json::Value = serde_json::from_str(&table.to_json()).unwrap();
    assert_eq!(json["snapshots"][0]["branches"][0]["i_from_a"], amperes);
    assert!(json["snapshots"][0]["losses"]["loss_kvar_sigma"].as_f64().unwrap() > 0.0);
}

#[test]
fn three_phases_add_up_to_the_balanced_branch() {
    let [balanced, phases] = [false, true].map(|three_phase| {
        let mut table = ResultTable::new().with_branches();
        table.push_state("", &PowerFlow::new(&grid(three_phase)).solve().unwrap()).unwrap();
        rows(&table.branches_csv())
    });
    assert_eq!(
        phases[..4].iter().map(|row| &row["phase"]).collect::<Vec<_>>(),
        ["a", "b", "c", ""]
    );
    assert_relative_eq!(
        number(&phases[1], "i_to_a"),
        number(&balanced[0], "i_to_a"),
        max_relative = 1e-6
    );
    for column in ["p_to_kw", "loss_kvar", "loading_percent"] {
        assert_relative_eq!(
            number(&phases[3], column),
            number(&balanced[0], column),
            max_relative = 1e-6
        );
    }
}

#[test]
fn a_bus_with_open_phases_gets_its_total() {
    let mut table = ResultTable::new().with_totals();
    table.push(&estimate(&grid(true))).unwrap();
    let rows = rows(&table.to_csv());
    assert_eq!((rows.len(), rows[8]["p_sigma"].as_str()), (10, "inf"));
    assert_eq!([&rows[9]["bus"], &rows[9]["phase"], &rows[9]["angle_deg"]], ["3", "", ""]);
    assert!((number(&rows[9], "p_kw") - 300.0).abs() < number(&rows[9], "p_sigma"));
    assert!(number(&rows[9], "p_sigma") < 10.0);
}

#[test]
fn the_pieces_of_a_writer_add_up_to_the_whole() {
    let estimate = estimate(&grid(false));
    let mut whole = ResultTable::new().with_branches();
    whole.push(&estimate).unwrap();
    let one = whole.clone();
    whole.push(&estimate).unwrap();
    for (format, expected) in [
        (ResultFormat::BusCsv, whole.to_csv()),
        (ResultFormat::BranchCsv, whole.branches_csv()),
        (ResultFormat::LossCsv, whole.losses_csv()),
        (ResultFormat::Json, whole.to_json()),
    ] {
        let mut writer = ResultWriter::new(format);
        let pieces = [&ResultTable::new(), &one, &one].map(|table| writer.write(table));
        assert_eq!(pieces.concat() + &writer.finish(), expected);
    }
}
