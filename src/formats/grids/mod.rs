//! Grid files: MATPOWER cases and power-grid-model JSON.

mod matpower;
mod pgm;

pub use matpower::read_matpower;
pub use pgm::{PgmModel, PgmRun, UnusedSensors, read_pgm};

use super::tables::text::decode;
use crate::{
    error::{Error, Result},
    grid::Grid,
};

/// The largest grid file. A MATPOWER case of a million buses has about a tenth of it.
const MOST_BYTES: usize = 1 << 30;

/// Reads the balanced grid of a MATPOWER case or a power-grid-model input file, whichever the content is.
///
/// # Errors
/// Those of [`read_matpower`], or of [`read_pgm`] and [`PgmModel::grid`].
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
    } else if starts_as_json(&text) {
        pgm::from_text(&text)?.three_phase(three_phase).grid()
    } else {
        matpower::parts(&text)?.three_phase(three_phase).build()
    }
}

/// Whether a grid file is JSON, and so is one for [`read_pgm`] and not a MATPOWER case.
pub fn is_pgm(bytes: impl AsRef<[u8]>) -> bool {
    decode(bytes.as_ref(), "grid file").is_ok_and(|text| starts_as_json(&text))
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
