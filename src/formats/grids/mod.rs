//! Grid files: MATPOWER cases and power-grid-model JSON.

mod matpower;

pub use matpower::read_matpower;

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
/// Those of [`read_matpower`].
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
    matpower::parts(&text)?.three_phase(three_phase).build()
}

fn check_size(bytes: &[u8], format: &str) -> Result<()> {
    if bytes.len() > MOST_BYTES {
        return Err(Error::parse(format, None, "the file is larger than the limit of 1 GiB"));
    }
    Ok(())
}
