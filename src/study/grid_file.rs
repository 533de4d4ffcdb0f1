//! A grid file of any format.

use std::{fmt, sync::Arc};

use super::error::{Result, in_file, unreadable, usage};
use crate::{
    formats::{self, PandapowerNet, PgmModel},
    grid::Grid,
    id::list,
};

/// A grid file of any format that the library reads, which the readings may ask to have in one phase or in three.
#[derive(Clone)]
pub struct GridFile {
    pub(super) name: String,
    pub(super) content: Content,
}

#[derive(Clone)]
pub(super) enum Content {
    Matpower(Arc<[u8]>),
    Pgm(Box<PgmModel>),
    Pandapower(Box<PandapowerNet>),
    OpenDss(Grid),
}

impl GridFile {
    /// Reads the file of the given name. `open` supplies its bytes, and those of any file that it includes.
    ///
    /// # Errors
    /// Those of `open` and of the format's reader, after the file's name.
    pub fn open(
        name: &str,
        mut open: impl FnMut(&str) -> std::result::Result<Vec<u8>, String>,
    ) -> Result<Self> {
        let bytes = open(name).map_err(unreadable(name))?;
        let content = if formats::is_pandapower(&bytes) {
            Content::Pandapower(Box::new(formats::read_pandapower(&bytes).map_err(in_file(name))?))
        } else if formats::is_pgm(&bytes) {
            Content::Pgm(Box::new(formats::read_pgm(&bytes).map_err(in_file(name))?))
        } else if formats::is_opendss(name, &bytes) {
            // The master may be a pipe, which can be read only once. The reader's errors name their own file.
            let mut master = Some(bytes);
            let open = |path: &str| master.take().map_or_else(|| open(path), Ok);
            Content::OpenDss(formats::read_opendss(name, open)?)
        } else {
            Content::Matpower(bytes.into())
        };
        Ok(Self { name: name.into(), content })
    }

    /// Sets the frequency of a power-grid-model grid, whose file has none. The default is 50 Hz.
    ///
    /// # Errors
    /// [`StudyError::Usage`](super::StudyError::Usage) for any other format.
    pub fn frequency_hz(self, frequency_hz: f64) -> Result<Self> {
        let Content::Pgm(model) = self.content else {
            return usage("the option `frequency` applies only to power-grid-model files");
        };
        Ok(Self { content: Content::Pgm(Box::new(model.frequency_hz(frequency_hz))), ..self })
    }

    /// The grid, balanced or in three phases. An OpenDSS circuit is always in three.
    ///
    /// # Errors
    /// Those of the format's reader, after the file's name.
    pub fn grid(&self, three_phase: bool) -> Result<Grid> {
        let grid = match &self.content {
            Content::Matpower(bytes) if three_phase => formats::read_three_phase_grid(bytes),
            Content::Matpower(bytes) => formats::read_grid(bytes),
            Content::OpenDss(grid) => Ok(grid.clone()),
            Content::Pandapower(net) => net.clone().three_phase(three_phase).grid(),
            Content::Pgm(model) => model.clone().three_phase(three_phase).grid(),
        };
        grid.map_err(in_file(&self.name))
    }

    /// The grid in three phases if that is asked for, or if it has no balanced form.
    pub(super) fn any_grid(&self, three_phase: bool) -> Result<Grid> {
        self.grid(three_phase).or_else(|error| self.grid(true).map_err(|_| error))
    }

    /// What the reader passed over or assumed in making `grid`, and for a power flow what the file lacks.
    pub fn notes(&self, grid: &Grid, for_power_flow: bool) -> Vec<String> {
        let mut notes = grid.notes().to_vec();
        if let Content::Pgm(model) = &self.content {
            if model.unknown_attributes().next().is_some() {
                let names = list(model.unknown_attributes());
                notes.push(format!("these attributes are unknown, and were not read: {names}"));
            }
            if for_power_flow && model.unspecified().next().is_some() {
                notes.push(format!(
                    "these appliances lack p_specified, q_specified or u_ref, taken as 0, 0 and 1: {}",
                    list(model.unspecified())
                ));
            }
        }
        notes
    }

    pub(super) fn has_sensors(&self) -> bool {
        match &self.content {
            Content::Pgm(model) => model.has_sensors(),
            Content::Pandapower(net) => net.has_measurements(),
            _ => false,
        }
    }
}

impl fmt::Debug for GridFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GridFile").field("name", &self.name).finish_non_exhaustive()
    }
}
