//! The columns that say where a meter sits.

use rustc_hash::FxHashMap;

use super::{
    cell::{self, Ids, is_missing, key, quote},
    table::{Row, Table},
};
use crate::{
    error::Result,
    grid::{End, Grid, Phase},
    id::{Id, list},
    metering::Site,
};

pub(super) const BUS: [&str; 7] =
    ["bus", "bus_id", "bus_name", "node", "node_id", "from_bus", "from_node"];
pub(super) const PHASE: [&str; 2] = ["phase", "phases"];
const TO_BUS: [&str; 4] = ["to_bus", "to_node", "toward", "to"];
const BRANCH: [&str; 2] = ["branch", "branch_id"];
const BRANCH_END: [&str; 1] = ["branch_end"];

/// Reads a site from `bus`, `phase` and `to_bus`, or from `branch` and `branch_end`.
pub(super) struct SiteColumns {
    bus: usize,
    phase: Option<usize>,
    to_bus: Option<usize>,
    branch: Option<(usize, usize)>,
    ids: Ids,
}

impl SiteColumns {
    pub fn new(table: &Table<'_>) -> Result<Self> {
        let branch =
            table.column(&BRANCH)?.map(|branch| Ok((branch, table.required(&BRANCH_END)?)));
        Ok(Self {
            bus: table.required(&BUS)?,
            phase: table.column(&PHASE)?,
            to_bus: table.column(&TO_BUS)?,
            branch: branch.transpose()?,
            ids: Ids::default(),
        })
    }

    /// The columns that it reads.
    pub fn columns(&self) -> impl Iterator<Item = usize> {
        let branch = self.branch.into_iter().flat_map(<[usize; 2]>::from);
        [Some(self.bus), self.phase, self.to_bus].into_iter().flatten().chain(branch)
    }

    /// The site, and whether it is on one phase that is not known.
    pub fn read(&mut self, row: &Row<'_>) -> Result<(Site, bool)> {
        let site = match self.branch.filter(|&(branch, _)| !is_missing(row.cell(branch))) {
            Some((branch, end)) => {
                let end = match key(row.cell(end)).as_str() {
                    "from" => End::From,
                    "to" => End::To,
                    _ => {
                        return Err(row.cell_error(
                            end,
                            format!("expected from or to, and found {}", quote(row.cell(end))),
                        ));
                    }
                };
                Site::branch(self.ids.read(row.cell(branch)), end)
            }
            None => match (self.ids.read(row.filled(self.bus)?), row.cell(self.to_bus)) {
                (bus, toward) if is_missing(toward) => bus.into(),
                (bus, toward) => Site::flow(bus, self.ids.read(toward)),
            },
        };
        let (phase, is_unknown) = phase_or_unknown(row, self.phase)?;
        Ok((site.on(phase), is_unknown))
    }
}

pub(super) fn phase(row: &Row<'_>, column: Option<usize>) -> Result<Option<Phase>> {
    cell::phase(row.cell(column)).map_err(|cause| row.error(cause))
}

/// A meter's phase, and whether the row says that it is on one that is not known.
pub(super) fn phase_or_unknown(
    row: &Row<'_>,
    column: Option<usize>,
) -> Result<(Option<Phase>, bool)> {
    let cell = row.cell(column);
    if cell == "?" || cell.eq_ignore_ascii_case("unknown") {
        Ok((None, true))
    } else {
        Ok((phase(row, column)?, false))
    }
}

/// Puts meters whose phase is not known on one that their bus's loads are filed on, for learning to correct.
pub(super) struct PhaseChooser<'a> {
    grid: &'a Grid,
    filed: FxHashMap<&'a Id, Vec<Phase>>,
    /// How many meters each site has.
    taken: FxHashMap<Site, usize>,
}

impl<'a> PhaseChooser<'a> {
    /// `known` are the sites of the other meters.
    pub fn new(grid: &'a Grid, known: impl Iterator<Item = Site>) -> Self {
        let mut this = Self { grid, filed: FxHashMap::default(), taken: FxHashMap::default() };
        for load in grid.loads() {
            this.filed.entry(&load.place.bus).or_default().extend(load.place.phase);
        }
        known.for_each(|site| *this.taken.entry(site).or_default() += 1);
        this
    }

    /// The site on the filed phase that has the fewest meters, or else on such a phase of its bus.
    pub fn choose(&mut self, site: &Site) -> Site {
        let grid = self.grid;
        let position = site.bus().and_then(|bus| grid.position(grid.bus_index(bus)?));
        let live = position
            .filter(|_| grid.is_three_phase())
            .map_or(0b111, |bus| grid.network().topology.live[bus]);
        let live: Vec<_> =
            Phase::WYE.into_iter().filter(|phase| phase.conductors() & live != 0).collect();
        let filed =
            site.bus().filter(|_| site.toward().is_none()).and_then(|bus| self.filed.get(bus));
        let sites = filed
            .filter(|filed| !filed.is_empty())
            .unwrap_or(&live)
            .iter()
            .map(|&phase| site.clone().on(phase));
        let chosen = sites.min_by_key(|site| self.taken.get(site).copied().unwrap_or(0));
        let chosen = chosen.unwrap_or_else(|| site.clone().on(Phase::A));
        *self.taken.entry(chosen.clone()).or_default() += 1;
        chosen
    }
}

/// The note on the sites that a [`PhaseChooser`] has given, if there are any.
pub(super) fn note_on_unknown_phases(sites: &[Site]) -> Option<String> {
    let note =
        "meters whose phase is not known, which only learning finds, and that are taken to be at";
    (!sites.is_empty()).then(|| format!("{note}: {}", list(sites)))
}
