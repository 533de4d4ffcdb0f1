//! Reading MATPOWER cases: the language, the meaning of the tables, and what is refused.

use std::{fs, path::Path};

use approx::assert_relative_eq;
use feederscope::{
    BranchKind, Error, Grid, Id, PowerFlow,
    formats::{read_grid, read_matpower, read_three_phase_grid},
};

/// Statements added to it start on line 15.
const CASE: &str = "function mpc = tiny  % it's small
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [
    7  3  0    0    0  0    1  1  0  11  1  1.1  0.9;
    3  1  0.4  0.2  0  0.5  1  1  0  11  1  1.1  0.9;
    9  1  0    0    0  0    1  1  0  11  1  1.1  0.9;
];
mpc.gen = [7  0  0  9  -9  1.02  10  1  9  0];
mpc.branch = [
    7  3  0.02  0.04  0.01  0  0  0  0  0  1;
    3  9  0.03  0.01  0     0  0  0  0  0  1;
];
mpc.bus_name = {'it''s 50% [of'; \"a;b\"; 'Müller'};
";

fn with(statements: &str) -> Grid {
    read_matpower(format!("{CASE}{statements}")).unwrap_or_else(|e| panic!("{statements}: {e}"))
}

fn voltage(grid: &Grid, bus: i32) -> (f64, f64) {
    let voltage = PowerFlow::new(grid).solve().unwrap().voltage(bus).unwrap();
    (voltage.magnitude_pu, voltage.angle_deg)
}

#[test]
fn tables_become_a_grid() {
    let grid = with("");
    assert_eq!(grid.buses().iter().map(|bus| bus.id.to_string()).collect::<String>(), "739");
    let [load] = grid.loads() else { panic!("only bus 3 has a load") };
    assert_eq!((&load.place.bus, load.p_kw, load.q_kvar), (&Id::from(3), 400.0, 200.0));
    assert_eq!(grid.shunts()[0].admittance.to_per_unit(11.0, 10.0), (0.0, 0.05));
    assert_eq!(grid.sources()[0].voltage_pu, 1.02);
    assert_eq!(grid.branches()[1].given_id(), Some(&Id::from(2)));
}

#[test]
fn statements_mean_what_they_do_in_matlab() {
    let cases = [
        ("x = -2^2 + 2^-1 + 2^3^2;", 60.5),
        ("x = 1 - 2 - 3 / 4 / 5 * 2", -1.3),
        ("v = [1 -2, 3 - 4 5-6 +7 (8) -.5]; x = numel(v) * 100 + v(3) + v(end);", 698.5),
        ("v = [135/sqrt(3) 2]; x = v(1)^2;", 6075.0),
        ("x = 1.5d2 + 1.E1 + .5e-1;", 160.05),
        ("v = [1 2 ... 9\n 3 % 9\n 4, 5, 6,\n\n]; x = v(2, end) * size(v, 1) + v(end - 1);", 15.0),
        ("v = 2./[4 8].^2; x = v * [8; 32];", 2.0),
        ("v = [1 2; 3 4]'; v(:, 3) = [5 6]; v(1, :) = []; x = v * v';", 56.0),
        ("v = [[1; 2] [3; 4]; 5 6]; x = v(2, 2) * 10 + v(3, 1);", 45.0),
        ("v = 10:-2:1; v(v > 5 & ~(v == 8)) = 0; x = v * ones(5, 1);", 14.0),
        ("x = 1;\n%{\nx = 2;\n  %{\n  %}\nx = 3;\n%}\n", 1.0),
        ("x = 1; %{\nx = 2;\n%}\n", 2.0),
        ("if 0, x = f(1); elseif 2 > 1\n x = 4; else\n x = 5; end", 4.0),
        ("x = 1; if []\n for k = 1:2, v(end) = 'end'; end\n else x = 6; end\nend", 6.0),
        ("x = 1; if 1, if 0, x = 2; end, x = x + 10; end", 11.0),
        ("define_constants; k = find(mpc.bus(:, BUS_I) == 9); x = k * APF;", 63.0),
        ("[~, ~, R, ~, ~, ~, ~, ~, ~, ~, ~, FLOW] = idx_brch; x = R * FLOW;", 42.0),
        ("pf = 0.6; x = sin(acos(pf));", 0.8),
    ];
    for (statements, expected) in cases {
        // A function's own `end` comes last.
        let (body, end) =
            statements.split_at(statements.rfind("\nend").unwrap_or(statements.len()));
        let grid = with(&format!("{body}\nmpc.bus(2, 3) = x / 1e3;{end}"));
        assert!((grid.loads()[0].p_kw - expected).abs() < 1e-9, "{statements}: {:?}", grid.loads());
    }
}

#[test]
fn trailing_statements_convert_units() {
    let grid = with(
        "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
         ohms = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
         mpc.branch(:, [3 4]) = mpc.branch(:, 3:4) / ohms;
         mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;",
    );
    let (r, x) = grid.branches()[1].series_impedance().to_per_unit(11.0, 10.0);
    assert_relative_eq!(&[r, x][..], &[0.03 / 12.1, 0.01 / 12.1][..], max_relative = 1e-14);
    assert_relative_eq!(grid.loads()[0].q_kvar, 0.2);
}

#[test]
fn generators_follow_the_type_of_their_bus() {
    let two = "mpc.gen = [mpc.gen; 9 .1 .3 0 0 1.01 0 1 0 0; 9 .2 0 0 0 1.03 0 1 0 0; 3 5 5 0 0 1 0 0 0 0];";
    let at_load_bus = PowerFlow::new(&with(two)).solve().unwrap().load(9).unwrap();
    assert_relative_eq!(at_load_bus.p_kw, -300.0, epsilon = 1e-6);
    assert_relative_eq!(at_load_bus.q_kvar, -300.0, epsilon = 1e-6);

    let controlled = with(&format!("{two} mpc.bus(2:3, 2) = 2;"));
    assert_eq!(controlled.generators().len(), 1, "that of bus 3 is out of service");
    assert_relative_eq!(controlled.generators()[0].output_kw, 300.0);
    assert_relative_eq!(voltage(&controlled, 9).0, 1.03, epsilon = 1e-12);

    let second_reference = with(&format!("{two} mpc.bus(3, [2 9]) = [3 -2];"));
    assert_relative_eq!(voltage(&second_reference, 9).1, -2.0, epsilon = 1e-9);
    assert_relative_eq!(voltage(&second_reference, 7).0, 1.02, epsilon = 1e-12);

    let promoted = with(&format!("{two} mpc.bus(3, 2) = 2; mpc.gen(1, 8) = 0;"));
    assert_eq!(promoted.sources().iter().map(|s| &s.bus).collect::<Vec<_>>(), [&Id::from(9)]);
    assert_eq!(with("mpc.gen = []; mpc.bus(1, 8) = 1.04;").sources()[0].voltage_pu, 1.04);
}

#[test]
fn open_branches_and_isolated_buses_are_de_energised() {
    for statement in ["mpc.branch(2, 11) = 0;", "mpc.bus(3, 2) = 4;"] {
        assert_eq!(with(statement).de_energised().collect::<Vec<_>>(), [&Id::from(9)]);
    }
}

#[test]
fn a_tap_divides_and_a_shift_delays_the_voltage() {
    let grid = with("mpc.branch(2, 9:10) = [1.05 150]; mpc.bus(:, 10) = 0;");
    assert_eq!(grid.branches()[1].kind(), BranchKind::Transformer);
    let (before, after) = (voltage(&grid, 3), voltage(&grid, 9));
    assert_relative_eq!(after.0, before.0 / 1.05, epsilon = 1e-12);
    assert_relative_eq!(after.1, before.1 - 150.0, epsilon = 1e-9);
}

#[test]
fn other_ways_to_save_a_case_give_the_same_grid() {
    let utf16 = format!("\u{feff}{CASE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let version_1 = CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch]");
    let variants: [Vec<u8>; 8] = [
        utf16,
        CASE.chars().map(|c| c as u8).collect(),
        CASE.replace('\n', "\r\n").into(),
        CASE.replace('\n', "\r").into(),
        CASE.replace("  ", "\u{a0}").into(),
        CASE.replace("mpc", "feeder").replace(";\n", "\n").into(),
        CASE.replace("function mpc = tiny", "mpc = struct();").into(),
        version_1.into(),
    ];
    for (number, bytes) in variants.iter().enumerate() {
        let grid = read_grid(bytes).unwrap_or_else(|error| panic!("variant {number}: {error}"));
        assert_eq!(voltage(&grid, 9), voltage(&with(""), 9), "variant {number}");
    }
}

#[test]
fn three_phases_give_the_balanced_voltages() {
    let state = PowerFlow::new(&read_three_phase_grid(CASE).unwrap()).solve().unwrap();
    let phase_b = state.voltage((9, feederscope::Phase::B)).unwrap();
    let (magnitude, angle) = voltage(&with(""), 9);
    assert_relative_eq!(phase_b.magnitude_pu, magnitude, epsilon = 1e-12);
    assert_relative_eq!(phase_b.angle_deg, angle - 120.0, epsilon = 1e-9);
}

#[test]
fn errors_give_the_line_and_the_cause() {
    let deep = format!("x = {}1;", "(-[".repeat(100_000));
    let cases = [
        ("\nmpc = scale_load(2, 3);", 16, "`scale_load`"),
        ("for k = 1:3\n mpc.bus(k, 3) = 0;\nend", 15, "`for …`"),
        ("disp('hello')", 15, "`disp …`"),
        ("mpc.bus(:, PD) = 0;", 15, "`PD` is not defined"),
        ("x = mpc.bus(4, 1);", 15, "no row 4"),
        ("x = mpc.bus(0, 1);", 15, "a subscript is 0"),
        ("mpc.bus(:, 3) = [1 2];", 15, "3×1 and 1×2"),
        ("x = [1 2\n3 4\n5];", 17, "this row has 1 cells"),
        ("x = [1.2.3];", 15, "found \".3];\""),
        ("x = [4kW];", 15, "found \"kW];\""),
        ("x = [1 2\n3 4", 15, "no `]`"),
        ("x = 'open", 15, "closing quote"),
        ("if 1\nx = 2;", 15, "no `end`"),
        ("mpc.baseMVA = 1,5;", 15, "expected an assignment"),
        ("mpc.branch(2, 2) = 8;", 12, "row 2 of mpc.branch: bus 8 is not in mpc.bus"),
        ("mpc.bus(3, 1) = 7;", 7, "bus 7 is listed twice"),
        ("mpc.bus(2, 3) = sqrt(-1);", 6, "PD is NaN"),
        ("mpc.bus(2, 2) = 5;", 6, "BUS_TYPE is 5"),
        ("mpc.gen = mpc.gen(:, 1:5);", 9, "needs at least 8"),
        ("mpc.dcline = [7 9 1 10];", 15, "DC lines"),
        ("x = zeros(1e9, 1e9);", 15, "far more numbers"),
        ("x = 1:Inf;", 15, "far more numbers"),
        ("x(1e300, 1e300) = 1;", 15, "far more numbers"),
        (&deep, 15, "nests more than 64 deep"),
    ];
    for (statements, line, cause) in cases {
        let error = read_matpower(format!("{CASE}{statements}")).unwrap_err();
        assert!(matches!(error, Error::Parse { line: Some(at), .. } if at == line), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert!(read_grid(" \n").unwrap_err().to_string().contains("empty"));
    assert!(read_grid("x = 1;").unwrap_err().to_string().contains("does not set mpc.bus"));
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn published_grids_give_their_power_flow() {
    let folder = Path::new(&std::env::var("FEEDERSCOPE_DATA").unwrap()).join("grids");
    let mut count = 0;
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let (grid, tolerance) = match path.extension().and_then(|extension| extension.to_str()) {
            Some("m") => (read_grid(fs::read(&path).unwrap()).unwrap(), 1e-7),
            Some("json") => (read_three_phase_grid(fs::read(&path).unwrap()).unwrap(), 1e-6),
            _ => continue,
        };
        let state = PowerFlow::new(&grid).solve().unwrap();
        let table = fs::read_to_string(path.with_extension("powerflow.csv")).unwrap();
        assert_eq!(table.lines().count(), grid.places().count() + 1);
        for (row, place) in table.lines().skip(1).zip(grid.places()) {
            let cells: Vec<_> = row.rsplitn(3, ',').collect();
            assert_eq!(cells[2].replace(',', " phase "), place.to_string());
            let (angle, magnitude): (f64, f64) =
                (cells[0].parse().unwrap(), cells[1].parse().unwrap());
            let found = state.voltage(&place).unwrap();
            let error =
                (found.magnitude_pu - magnitude).hypot((found.angle_deg - angle).to_radians());
            assert!(error < tolerance, "{}, bus {place}: {error:e} pu", path.display());
        }
        count += 1;
    }
    assert!(count >= 13, "only {count} grids");
}
