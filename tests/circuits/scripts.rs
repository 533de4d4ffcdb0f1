//! Scripts as people write and save them, and what is refused.

use feederscope::*;
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

const PLAIN: &str = "New Circuit.c basekv=12.47 pu=1.02
New LineCode.oh r1=0.3 x1=0.4 r0=0.7 x0=1.2 units=km
New Line.a bus1=sourcebus bus2=süd linecode=oh length=2.5
New Line.b bus1=süd bus2=end linecode=oh length=4
New Load.one bus1=end kw=900 pf=0.9
New Load.two bus1=süd.2 phases=1 kv=7.2 kw=300 pf=0.9
Set VoltageBases=[12.47]
CalcVoltageBases
";

fn voltages(grid: Result<Grid>) -> Vec<(Place, f64)> {
    let grid = grid.unwrap();
    let state = PowerFlow::new(&grid).solve().unwrap();
    let mut places: Vec<Place> = grid.places().collect();
    places.sort();
    places
        .into_iter()
        .map(|place| (place.clone(), state.voltage(place).unwrap().magnitude_pu))
        .collect()
}

fn assert_is_plain(grid: Result<Grid>, context: &str) {
    let (found, plain) = (voltages(grid), voltages(read(PLAIN)));
    let same = found.iter().zip(&plain).all(|(a, b)| a.0 == b.0 && (a.1 - b.1).abs() < 1e-12);
    assert!(same && found.len() == plain.len(), "{context}: {found:?} for {plain:?}");
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{PLAIN}");
    let saved: [Vec<u8>; 10] = [
        PLAIN.replace('\n', "\r\n").into(),
        PLAIN.replace('\n', "\r").into(),
        PLAIN.replace(' ', "\t").to_uppercase().into(),
        PLAIN.replace(' ', "\u{a0}").trim_end().into(),
        format!("{PLAIN}\u{1a}").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(PLAIN, u16::to_le_bytes),
        PLAIN.chars().map(|symbol| symbol as u8).collect(),
    ];
    for (k, bytes) in saved.iter().enumerate() {
        assert_is_plain(read_files(&[("master.dss", bytes)]), &format!("variant {k}"));
    }
}

#[test]
fn every_way_to_say_it_gives_one_circuit() {
    let script = r#"
        New Circuit.earlier basekv=4
        Clear
        /* New Line.gone a b
           is a comment */
        var @km=4 @code=oh
        new object=circuit.c base = 12.47, 1.02 // positional after a name
        NEW linecode.OH 3 .3 0.4 7e-1 (0.6 2 *) unit=km!comment
        New Line.a SourceBus "Süd" oh
        more len={5 2 /}
        New Line.b like=a
        ~bus1=süd.1.2.3 bus2=End
        m length=@km linecode=@code
        New Line.spare end sourcebus oh
        New Load.one 3 end kw=1 yearly=shape
        New Load.two bus1=süd.2 ph=1 kv=7.2 kw=1
        New Load.three bus1=end kw=5000
        New LoadShape.shape npts=8760 mult=(file=absent.csv)
        New Monitor.m element=Line.a
        BatchEdit Load..* pf=0.9
        BatchEdit Load.^T.o$ kW=300
        Load.one.kW=(30 sqr)
        Disable Load.*
        Enable Load.one
        Edit Load.two enabled=true
        Select Line.spare
        enabled=no
        Open Line.a 1
        Close Line.a term=1
        set volt="12.47" maxiter=50 markercode=24
        calcv
        Solve mode=snap
        Show Voltages LN Nodes
        Export Currents
        plot circuit Power max=2000
    "#;
    assert_is_plain(read(script), "the roundabout script");
}

#[test]
fn includes_start_from_the_including_file() {
    let lines: Vec<&str> = PLAIN.lines().collect();
    let (model, rest) = (
        format!("{}\nRedirect ..\\..\\Shared\\codes\n{}", lines[0], lines[2]),
        lines[3..].join("\n"),
    );
    let grid = read_files(&[
        ("top/run.dss", b"Compile (my model\\master.dss)\nRedirect ./rest.dss\nBusCoords xy.csv\nBusCoords absent.csv"),
        ("top/my model/master.dss", model.as_bytes()),
        ("Shared/codes.dss", lines[1].as_bytes()),
        ("top/my model/rest.dss", rest.as_bytes()),
        ("top/my model/xy.csv", b"bus,x,y\nEND, 3.5, -2\nelsewhere 1 1\nsourcebus,?,?"),
    ]);
    let notes = grid.as_ref().unwrap().notes().join("\n");
    assert!(
        notes.contains("on these lines: 4")
            && notes.contains("cannot open top/my model/absent.csv"),
        "{notes}"
    );
    assert_eq!(grid.as_ref().unwrap().bus("end").unwrap().coordinates, Some((3.5, -2.0)));
    assert_is_plain(grid, "the folders");
}

#[test]
fn files_on_another_computers_drive_are_found_beside_the_script() {
    let (head, rest) = PLAIN.split_once("New Line.a").unwrap();
    let rest = format!("New Line.a{rest}");
    for run in [
        "Compile \"C:\\Users\\A B\\feeder\\model\\head.dss\"\nRedirect rest.dss",
        "Set DataPath=\\\\server\\share\\model\nRedirect head\nRedirect rest.dss",
    ] {
        let grid = read_files(&[
            ("copy/run.dss", run.as_bytes()),
            ("copy/head.dss", b"Frobnicate"),
            ("copy/model/head.dss", head.as_bytes()),
            ("copy/model/rest.dss", rest.as_bytes()),
        ]);
        assert!(grid.as_ref().unwrap().notes()[0].contains("copy/model/head.dss for "), "{run}");
        assert_is_plain(grid, run);
    }
    let message = read("Redirect D:\\gone.dss").unwrap_err().to_string();
    assert!(message.ends_with("line 1: cannot open D:/gone.dss: no such file"), "{message}");
}

#[test]
fn the_programs_find_files_in_any_letter_case() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/opendss");
    let grid = read_from_disk(&folder.join("windows/Run.txt")).unwrap();
    let (difference, place) = worst_difference(&grid, CIRCUITS[0].2);
    assert!(difference < 2e-6, "{place}");
}

#[test]
fn a_script_is_told_by_its_name_or_its_content() {
    let open = |name: &str, text: &str| {
        let mut once = Some(text.as_bytes().to_vec());
        study::GridFile::open(name, |_| once.take().ok_or("it was read before".into()))?.grid(false)
    };
    assert_is_plain(Ok(open("piped", PLAIN).unwrap()), "without an extension");
    let part = open("Lines.DSS", "New Line.a x y").unwrap_err().to_string();
    assert!(part.contains("give the master file"), "{part}");
    let case = format!("% New Circuit.c\ncompile = 1;\n{}", include_str!("../data/smoke/grid.m"));
    assert!(!open("case", &case.replace("function", "%")).unwrap().is_three_phase());
}

#[test]
fn without_voltage_bases_the_ratings_give_them() {
    let grid = read(&CIRCUITS[0].1.replace("Set VoltageBases", "! ")).unwrap();
    assert_eq!(["reg", "home1"].map(|bus| grid.bus(bus).unwrap().nominal_kv), [12.47, 0.2078]);
    assert!(grid.notes()[0].contains("no VoltageBases"));

    let grid = read(&format!("{PLAIN}SetkVBase end kVLN=7")).unwrap();
    let volts = |grid: Grid| voltages(Ok(grid.clone()))[0].1 * grid.bus("end").unwrap().nominal_kv;
    assert!((grid.bus("end").unwrap().nominal_kv - 7.0 * 3_f64.sqrt()).abs() < 1e-12);
    assert!((volts(grid) - volts(read(PLAIN).unwrap())).abs() < 1e-10);
}

#[test]
fn what_is_wrong_or_not_modelled_is_named_with_its_file_and_line() {
    let cases = [
        (
            "New Line.n end.1.2.3.4 far.1.2.3.4 phases=4",
            "line.n: it is connected to node 4, and an explicit neutral",
        ),
        ("New Load.n bus1=end.1.4 phases=1", "load.n: it is connected to node 4"),
        (
            "New Line.n end far linecode=absent",
            "line.n: linecode: `linecode.absent` is not defined",
        ),
        ("New Line.n end far lenght=2", "line.n: it has no property `lenght`"),
        ("New Line.n end far length=2km", "length: expected a number, and found `2km`"),
        ("New Line.n end far length=(1 0 /)", "expected a number"),
        ("New Line.n end far units=yards", "expected one of mi, kft"),
        ("New Line.n end far rmatrix=[1 | 0 1]", "a matrix of 3 rows"),
        ("New Transformer.t windings=4", "from 2 to 3"),
        ("New Isource.i bus1=end amps=10", "isource.i: the class isource is not modelled"),
        ("New Fault.f bus1=end.1", "the class fault is not modelled"),
        ("New Vsource.v bus1=end.1 phases=1", "only a source of three phases"),
        ("New Generator.g bus1=end model=6", "a user's own program"),
        ("New Load.n bus1=end pf=0", "no finite power"),
        ("New Cable.c", "OpenDSS has no class `Cable`"),
        ("Edit Load.absent kw=1", "`load.absent` is not defined"),
        ("AllocateLoads", "`allocateloads` changes the circuit"),
        ("Set CktModel=positive", "only the multiphase model"),
        ("Frobnicate", "OpenDSS has no command `Frobnicate`"),
        ("BatchEdit Load.(a kw=1", "no valid regular expression"),
        ("Redirect absent.dss", "cannot open absent.dss: no such file"),
        ("Redirect master.dss", "include each other: master.dss → part.dss → master.dss"),
    ];
    for (line, cause) in cases {
        let (master, part) = (format!("{PLAIN}Redirect part.dss"), format!("! first\n{line}"));
        let message =
            read_files(&[("master.dss", master.as_bytes()), ("part.dss", part.as_bytes())])
                .unwrap_err()
                .to_string();
        assert!(
            message.starts_with("OpenDSS file part.dss, line 2: ") && message.contains(cause),
            "{line}: {message}"
        );
    }
    assert!(read("New LineCode.only").unwrap_err().to_string().contains("give the master file"));
    assert_is_plain(read(&format!("{PLAIN}New Fault.f bus1=end.1 enabled=no")), "a disabled fault");
}

#[test]
fn includes_that_go_on_or_multiply_are_ended() {
    let deeper = formats::read_opendss("a.dss", |_| Ok(b"Redirect below/a.dss".into()));
    assert!(deeper.unwrap_err().to_string().contains("nested more than 32 deep"));
    let doubling = formats::read_opendss("0", |path| {
        let next = path.parse::<u32>().unwrap() + 1;
        Ok(if next < 30 { format!("Redirect {next}\nRedirect {next}").into() } else { Vec::new() })
    });
    assert!(doubling.unwrap_err().to_string().contains("more than 100000 files"));
    let growing = format!("var @a=xx\n{}", "var @a=@a@a\n".repeat(60));
    assert!(read(&growing).unwrap_err().to_string().contains("longer than 4096 bytes"));
}

/// Set `FEEDERSCOPE_FUZZ_ROUNDS` for a longer run.
#[test]
fn mutated_scripts_give_a_grid_or_a_message() {
    const NUMBERS: &str =
        "0 1 2 3 4 5 17 -1 0.5 1e308 -1e308 1e-320 1e-9 1e18 NaN inf 1.2 0.0 2.1.3 [] (1 +)";
    const PIECES: &str = "[ ] ( ) | = , . ~ ! \" @ é \n /* phases=1 phases=2 conn=delta enabled=no windings=3 wdg=3 \
        nconds=1 nphases=4 kron=y switch=y reduce=n like=a .4 .0 bus2=hub \nOpen\t \nEdit\t \nClear\n";
    let rounds = std::env::var("FEEDERSCOPE_FUZZ_ROUNDS").map_or(600, |text| text.parse().unwrap());
    let [numbers, pieces] = [NUMBERS, PIECES].map(|list| list.split(' ').collect::<Vec<_>>());
    let (mut random, mut accepted) = (ChaCha8Rng::seed_from_u64(1), 0);
    for round in 0..rounds {
        let mut bytes = CIRCUITS[round % CIRCUITS.len()].1.as_bytes().to_vec();
        for _ in 0..random.random_range(1..3) {
            let at = random.random_range(0..bytes.len());
            let next = |wanted: fn(&u8) -> bool, from: usize| {
                (from..bytes.len()).find(|&k| wanted(&bytes[k])).unwrap_or(from)
            };
            let (number, gap) = (next(u8::is_ascii_digit, at), next(u8::is_ascii_whitespace, at));
            let end = next(|byte| !byte.is_ascii_digit(), number);
            match random.random_range(0..8) {
                0 => _ = bytes.drain(at..bytes.len().min(at + random.random_range(1..12))),
                1 => bytes[at] = random.random(),
                2 | 3 => {
                    _ = bytes.splice(
                        gap..gap,
                        format!(" {}", pieces.choose(&mut random).unwrap()).bytes(),
                    )
                }
                _ => _ = bytes.splice(number..end, numbers.choose(&mut random).unwrap().bytes()),
            }
        }
        let outcome = std::panic::catch_unwind(|| {
            let grid = read_files(&[("master.dss", &bytes)]).ok()?;
            let state = PowerFlow::new(&grid).solve().ok()?;
            assert!(
                grid.places().all(|place| state.voltage(place).unwrap().magnitude_pu.is_finite())
            );
            Some(())
        });
        let outcome = outcome
            .unwrap_or_else(|_| panic!("round {round}:\n{}", String::from_utf8_lossy(&bytes)));
        accepted += usize::from(outcome.is_some());
    }
    assert!(accepted > rounds / 5, "only {accepted} of {rounds} reached a power flow");
}
