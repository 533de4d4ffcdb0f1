//! A layout of meters as users list it.

use super::{
    error::Result,
    grid_file::GridFile,
    input::{Input, has_phases},
};
use crate::{
    grid::{Grid, Phase, Place},
    id::Id,
    metering::{Metering, Sensor, Site, UnmeteredLoad},
};

/// The meters on a grid as users list them, for checking and planning. An id such as `70:a` is a phase of a bus.
///
/// Without `readings`, the voltage of each source is read, and so is the power of each load that is in no list.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct MeterLayout {
    /// The buses whose voltage, active and reactive power are read.
    pub metered: Vec<Id>,
    /// The buses whose load is not read, and is constant.
    pub unmetered: Vec<Id>,
    /// The buses with a sensor of voltage alone.
    pub voltages: Vec<Id>,
    /// The branch ends with a sensor of active and reactive power, on each phase that the branch has.
    pub flows: Vec<Site>,
    /// Unmetered loads of which more is known.
    pub loads: Vec<UnmeteredLoad>,
    /// Readings whose sensors take the place of the defaults.
    pub readings: Option<Input>,
}

impl MeterLayout {
    /// The place that an id names. An id that the grid has is never split, whatever it looks like.
    pub fn place(grid: &Grid, id: &Id) -> Place {
        let text = id.to_string();
        let split = || {
            let (bus, suffix) = text.rsplit_once(':').filter(|_| grid.bus(id).is_none())?;
            let mut phases = Phase::WYE.into_iter().chain(Phase::DELTA);
            Some((bus, phases.find(|phase| phase.to_string().eq_ignore_ascii_case(suffix))?))
        };
        split().map_or_else(|| id.into(), Place::from)
    }

    /// A file's grid, in three phases if `three_phase` is set or the layout names a phase.
    ///
    /// # Errors
    /// Those of [`GridFile::grid`].
    pub fn grid(&self, file: &GridFile, three_phase: bool) -> Result<Grid> {
        let grid = file.any_grid(three_phase)?;
        let mut ids = self.metered.iter().chain(&self.unmetered).chain(&self.voltages);
        let mut read = self.readings.iter().flat_map(|input| &input.series);
        let names_phase = ids.any(|id| Self::place(&grid, id).phase.is_some())
            || self.loads.iter().any(|load| load.place().phase.is_some())
            || read.any(|series| has_phases(&series.snapshots));
        if names_phase && !grid.is_three_phase() { file.grid(true) } else { Ok(grid) }
    }

    /// The metering of a grid.
    ///
    /// # Errors
    /// Names a place that is not in the grid, or that has two roles.
    pub fn metering(&self, grid: &Grid) -> Result<Metering> {
        let places = |ids: &[Id]| ids.iter().map(|id| Self::place(grid, id)).collect::<Vec<_>>();
        let exists = |site: &Site| {
            Metering::builder(grid).only_listed().sensor(Sensor::voltage(site)).build().is_ok()
        };
        let flows = self.flows.iter().flat_map(|site| {
            let phases = Phase::WYE.into_iter().filter(|_| grid.is_three_phase());
            let present: Vec<Site> =
                phases.map(|one| site.clone().on(one)).filter(exists).collect();
            if present.is_empty() { vec![site.clone()] } else { present }
        });
        let builder = Metering::builder(grid)
            .metered(places(&self.metered))
            .unmetered(places(&self.unmetered))
            .loads(self.loads.iter().cloned())
            .sensors(places(&self.voltages).into_iter().map(Sensor::voltage))
            .sensors(flows.flat_map(Sensor::power));
        let read = self.readings.iter().flat_map(|input| &input.series);
        Ok(read.fold(builder, |builder, series| builder.read_in(&series.snapshots)).build()?)
    }
}
