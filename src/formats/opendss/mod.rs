//! OpenDSS scripts.
//!
//! `script` runs the commands, which leave objects in a `circuit`; each class has a file that knows its properties.
//! `parts` and `windings` put the objects on their nodes, `levels` finds the nominal voltages, and `assemble`
//! builds the grid.

mod assemble;
mod circuit;
mod classes;
mod conductors;
mod controls;
mod dense;
mod inverters;
mod levels;
mod line_constants;
mod lines;
mod loads;
mod names;
mod options;
mod parts;
mod paths;
mod reactors;
mod script;
mod series;
mod sources;
mod syntax;
mod transformers;
mod windings;

use super::tables::text::decode;
use crate::{error::Result, grid::Grid};

/// Reads an OpenDSS circuit as a three-phase grid, with node 1 as phase a.
///
/// `open` is asked for the bytes of `master` and of each file that it includes. It gets paths with `/`, already
/// joined to the including file's folder, and in the script's own letter case. Bus and branch ids are in lower
/// case. Controls are not run, and [`Grid::notes`] says what was passed over.
///
/// ```
/// use feederscope::{Phase, PowerFlow, formats};
///
/// let grid = formats::read_opendss("feeder/Master.dss", |path| match path {
///     "feeder/Master.dss" => Ok("New Circuit.town basekv=12.47\nRedirect Parts.dss".into()),
///     "feeder/Parts.dss" => Ok("New Line.L1 SourceBus Farm length=2\nNew Load.F 1 Farm.2 kV=7.2 kW=300".into()),
///     _ => Err("no such file".into()),
/// })?;
/// let state = PowerFlow::new(&grid).solve()?;
/// assert!(state.voltage(("farm", Phase::B))?.magnitude_pu < 0.999);
/// # Ok::<(), feederscope::Error>(())
/// ```
///
/// # Errors
/// [`Error::Parse`](crate::Error::Parse) names the file and line of a command that is wrong, of a file that cannot
/// be opened or includes itself, and of whatever would change the circuit and has no model here, such as an
/// explicit neutral.
pub fn read_opendss(
    master: &str,
    mut open: impl FnMut(&str) -> Result<Vec<u8>, String>,
) -> Result<Grid> {
    assemble::grid(&script::Script::run(master, &mut open)?, master)
}

/// Whether a file is an OpenDSS script: by its extension, or else by a line that defines or includes a circuit.
pub(crate) fn is_opendss(name: &str, bytes: &[u8]) -> bool {
    let is_command = |line: &str| {
        let mut words = syntax::Words::new(line).map(|word| (word.name, word.value.text));
        let (Some((None, command)), Some((name, target))) = (words.next(), words.next()) else {
            return false;
        };
        let is = |wanted: &str| command.eq_ignore_ascii_case(wanted);
        let is_object = || {
            target.split_once('.').is_some_and(|(class, _)| class.eq_ignore_ascii_case("circuit"))
        };
        (is("new") && is_object()) || (name.is_none() && (is("redirect") || is("compile")))
    };
    let may_be_command =
        |line: &&str| line.trim_start().starts_with(['n', 'N', 'r', 'R', 'c', 'C']);
    name.rsplit_once('.').is_some_and(|(_, extension)| extension.eq_ignore_ascii_case("dss"))
        || decode(bytes, name).is_ok_and(|text| text.lines().filter(may_be_command).any(is_command))
}
