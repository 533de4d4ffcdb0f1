//! Grid files: MATPOWER cases, and the JSON of pandapower and of power-grid-model.

mod json;
mod matpower;
mod pandapower;
mod pgm;

pub use matpower::read_matpower;
pub use pandapower::{PandapowerNet, read_pandapower};
pub use pgm::{PgmModel, PgmRun, UnusedSensors, read_pgm};

use super::tables::text::decode;
use crate::{
    error::{Error, Result},
    grid::Grid,
};

/// The largest grid file. A MATPOWER case of a million buses has about a tenth of it.
const MOST_BYTES: usize = 1 << 30;

/// Reads the balanced grid of a MATPOWER case, a pandapower net or a power-grid-model input file,
/// whichever the content is.
///
/// # Errors
/// Those of [`read_matpower`], of [`read_pandapower`] and [`PandapowerNet::grid`], or of [`read_pgm`] and
/// [`PgmModel::grid`].
pub fn read_grid(bytes: impl AsRef<[u8]>) -> Result<Grid> {
    read_either(bytes.as_ref(), false)
}

/// Reads the same files as [`read_grid`], in three phases.
///
/// A MATPOWER case has no figures by phase: its loads are shared equally, its transformers are wound YNyn,
/// and its zero-sequence impedances are the positive-sequence ones.
///
/// # Errors
/// Those of [`read_grid`].
pub fn read_three_phase_grid(bytes: impl AsRef<[u8]>) -> Result<Grid> {
    read_either(bytes.as_ref(), true)
}

fn read_either(bytes: &[u8], three_phase: bool) -> Result<Grid> {
    check_size(bytes, "grid file")?;
    let text = decode(bytes, "grid file")?;
    if text.trim().is_empty() {
        Err(Error::parse("grid file", None, "it is empty"))
    } else if starts_as_json(&text) && pandapower::is_net(&text) {
        pandapower::from_text(&text)?.three_phase(three_phase).grid()
    } else if starts_as_json(&text) {
        pgm::from_text(&text)?.three_phase(three_phase).grid()
    } else {
        matpower::parts(&text)?.three_phase(three_phase).build()
    }
}

/// Whether a grid file is one for [`read_pandapower`].
pub fn is_pandapower(bytes: impl AsRef<[u8]>) -> bool {
    decode(bytes.as_ref(), "grid file")
        .is_ok_and(|text| starts_as_json(&text) && pandapower::is_net(&text))
}

/// Whether a grid file is one for [`read_pgm`]: it is JSON, and no pandapower net.
pub fn is_pgm(bytes: impl AsRef<[u8]>) -> bool {
    decode(bytes.as_ref(), "grid file")
        .is_ok_and(|text| starts_as_json(&text) && !pandapower::is_net(&text))
}

/// A case may start with a bracket too, but then with a name inside it.
fn starts_as_json(text: &str) -> bool {
    let lines =
        text.lines().map(|line| line.trim_start_matches(|c: char| c.is_whitespace() || c == '['));
    let mut content = lines.filter(|line| !line.is_empty() && !line.starts_with("//"));
    content.next().is_some_and(|line| line.starts_with('{') || line.starts_with("```json"))
}

fn check_size(bytes: &[u8], format: &str) -> Result<()> {
    if bytes.len() > MOST_BYTES {
        return Err(Error::parse(format, None, "the file is larger than the limit of 1 GiB"));
    }
    Ok(())
}
