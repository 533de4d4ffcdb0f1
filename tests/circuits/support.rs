//! Reads circuits from memory and from folders, and compares their power flows with OpenDSS's.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

use feederscope::*;

pub fn read(script: &str) -> Result<Grid> {
    read_files(&[("master.dss", script.as_bytes())])
}

/// The first file is the master.
pub fn read_files(files: &[(&str, &[u8])]) -> Result<Grid> {
    formats::read_opendss(files[0].0, |path| {
        let found = files.iter().find(|(name, _)| *name == path);
        found.map(|(_, bytes)| bytes.to_vec()).ok_or_else(|| "no such file".into())
    })
}

/// The folder of the circuits that are not in the repository.
pub fn public_circuits() -> PathBuf {
    Path::new(&std::env::var("FEEDERSCOPE_DATA").expect("FEEDERSCOPE_DATA is not set"))
        .join("opendss")
}

/// Reads a file as the programs do.
pub fn read_from_disk(master: &Path) -> Result<Grid, study::StudyError> {
    let open =
        |path: &str| feederscope_cli::files::included(path).map_err(|error| error.to_string());
    study::GridFile::open(master.to_str().unwrap(), open)?.grid(false)
}

pub fn read_public(name: &str) -> Grid {
    let folder = public_circuits().join(name);
    let master = fs::read_to_string(folder.join("MASTER")).unwrap();
    read_from_disk(&folder.join(master.trim())).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// The largest difference in pu from a table `bus,node,v_pu[,angle_deg]`, and where it is.
///
/// The table and the grid must have the same nodes, but for star buses and nodes that no source reaches.
pub fn worst_difference(grid: &Grid, table: &str) -> (f64, String) {
    let state = PowerFlow::new(grid).solve().unwrap();
    let mut unmatched: HashSet<Place> =
        grid.places().filter(|place| !place.bus.to_string().ends_with("/star")).collect();
    let has_angles = table.lines().next().unwrap().ends_with("angle_deg");
    let mut worst = (0.0, String::new());
    for row in table.lines().skip(1) {
        let cells: Vec<&str> = row.split(',').collect();
        let place = Place::from((cells[0], Phase::WYE[cells[1].parse::<usize>().unwrap() - 1]));
        let (magnitude, angle): (f64, f64) = (cells[2].parse().unwrap(), cells[3].parse().unwrap());
        if !unmatched.remove(&place) {
            assert!(magnitude < 0.3, "{place} is not in the grid");
            continue;
        }
        let found = state.voltage(&place).unwrap();
        let turn = if has_angles {
            ((found.angle_deg - angle).to_radians() / 2.0).sin() * 2.0
        } else {
            0.0
        };
        let difference = (found.magnitude_pu - magnitude).hypot(turn * magnitude);
        if difference > worst.0 || difference.is_nan() {
            worst = (difference, format!("{place}: {found:.8} for {row}"));
        }
    }
    let dead: HashSet<&Id> = grid.de_energised().collect();
    assert!(unmatched.iter().all(|place| dead.contains(&place.bus)), "OpenDSS lacks {unmatched:?}");
    worst
}

macro_rules! circuits {
    ($($name:literal)*) => {
        /// The name, the script and OpenDSS's solution, which `tests/data/opendss/solve.py` writes.
        pub const CIRCUITS: &[(&str, &str, &str)] = &[$((
            $name,
            include_str!(concat!("../data/opendss/", $name, ".dss")),
            include_str!(concat!("../data/opendss/", $name, ".csv")),
        )),*];
    };
}
circuits!("services" "lines" "geometry" "transformers" "injections" "generators");
