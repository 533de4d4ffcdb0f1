//! The JSON files of pandapower: a net with its measurements.

mod appliances;
mod file;
mod measurements;
mod network;
mod table;
mod taps;
mod transformer;

use std::{fmt, sync::Arc};

use self::file::Net;
pub(super) use self::file::is_net;
use super::decode;
use crate::{
    error::{Error, Result},
    formats::MeterData,
    grid::Grid,
};

const FORMAT: &str = "pandapower file";

/// The largest file, 256 MiB. A net of 9,000 buses has 4 MB, and reading takes some ten times the file.
const MOST_BYTES: usize = 1 << 28;

/// Reads what `pandapower.to_json` writes, in any version from 1.2 on.
///
/// # Errors
/// Gives the line of malformed JSON, and names a damaged table. Cells are checked where they are used, by
/// [`PandapowerNet::grid`] and [`PandapowerNet::measurements`].
///
/// # Example
/// ```
/// let net = feederscope::formats::read_pandapower(
///     r#"{"_class": "pandapowerNet", "_object": {
///         "bus": {"columns": ["vn_kv"], "index": [7], "data": [[20.0]]},
///         "ext_grid": {"columns": ["bus", "vm_pu"], "index": [0], "data": [[7, 1.02]]}
///     }}"#,
/// )?;
/// assert_eq!(net.grid()?.sources()[0].bus, 7.into());
/// # Ok::<(), feederscope::Error>(())
/// ```
pub fn read_pandapower(bytes: impl AsRef<[u8]>) -> Result<PandapowerNet> {
    from_text(&decode(bytes.as_ref(), FORMAT)?)
}

pub(super) fn from_text(text: &str) -> Result<PandapowerNet> {
    if text.len() > MOST_BYTES {
        return Err(Error::parse(FORMAT, None, "the file is larger than the limit of 256 MiB"));
    }
    Ok(PandapowerNet { net: Arc::new(Net::parse(text)?), is_three_phase: false })
}

/// A net of pandapower; see [`read_pandapower`]. A clone is cheap.
#[derive(Clone)]
pub struct PandapowerNet {
    net: Arc<Net>,
    is_three_phase: bool,
}

impl PandapowerNet {
    /// Chooses between three phases and the balanced model, which is the default.
    #[must_use]
    pub fn three_phase(mut self, three_phase: bool) -> Self {
        self.is_three_phase = three_phase;
        self
    }

    /// The grid as `runpp` sees it, with what was assumed or passed over in its [notes](Grid::notes).
    ///
    /// A bus's id is its index. A branch's id is its table and index, such as `line 3`. The three-winding
    /// transformer 0 becomes an inner bus `trafo3w 0/star` and the branches `trafo3w 0/hv`, `/mv` and `/lv`.
    ///
    /// # Errors
    /// Names an element with a missing or invalid figure, and a converter in service, which is not modelled.
    pub fn grid(&self) -> Result<Grid> {
        network::grid(&self.net, self.is_three_phase)
    }

    /// Whether the table of measurements has a row.
    pub(crate) fn has_measurements(&self) -> bool {
        self.net.rows("measurement").next().is_some()
    }

    /// The table of measurements as one snapshot of the balanced grid, with notes on the rows that give no reading.
    ///
    /// # Errors
    /// Those of [`grid`](Self::grid). Names a measurement of an unknown element, side or type.
    pub fn measurements(&self) -> Result<MeterData> {
        measurements::read(&self.net, &network::grid(&self.net, false)?)
    }
}

impl fmt::Debug for PandapowerNet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PandapowerNet")
            .field("buses", &self.net.rows("bus").count())
            .field("measurements", &self.net.rows("measurement").count())
            .finish_non_exhaustive()
    }
}
