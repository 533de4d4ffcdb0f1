//! The columns that say where a meter sits.

use super::{
    cell::{self, Ids, is_missing, key, quote},
    table::{Row, Table},
};
use crate::{
    error::Result,
    grid::{End, Phase},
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

    pub fn read(&mut self, row: &Row<'_>) -> Result<Site> {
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
        Ok(site.on(phase(row, self.phase)?))
    }
}

pub(super) fn phase(row: &Row<'_>, column: Option<usize>) -> Result<Option<Phase>> {
    cell::phase(row.cell(column)).map_err(|cause| row.error(cause))
}
