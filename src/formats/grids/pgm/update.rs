//! Applies one entry of a batch to the input, and takes it back.

use super::table::{Input, Row, Table};
use crate::error::Result;

/// A cell of the input: its table, and its position there.
type Cell = (usize, usize);

/// The attributes that serve only a power flow. An entry that changes no other shares its neighbours' grid.
const OPERATING_POINT: [&str; 10] = [
    "p_specified",
    "q_specified",
    "u_ref",
    "u_ref_angle",
    "q_min",
    "q_max",
    "u_set",
    "u_band",
    "line_drop_compensation_r",
    "line_drop_compensation_x",
];

/// What an entry has done to the input.
pub(super) struct Applied {
    /// The cells that it wrote, with their former values.
    undo: Vec<(Cell, f64)>,
    /// How its grid differs from that of the input, in a form that is equal for equal grids.
    pub grid_changes: Vec<(Cell, u64)>,
}

impl Applied {
    pub fn take_back(&self, input: &mut Input) {
        for &((table, cell), value) in self.undo.iter().rev() {
            input.tables[table].cells[cell] = value;
        }
    }
}

/// The row of the input that a row of an update stands for: by its id, or else by its position.
fn target(input: &Input, update: &Table, row: Row) -> Result<usize> {
    let component = update.component;
    if row.optional("id").is_none() {
        let all = input.tables[component.position].len();
        return (update.len() == all).then_some(row.index).ok_or_else(|| {
            row.error(format_args!("it needs an id, unless the entry lists all {all} in order"))
        });
    }
    let found = input.find(row.integer("id")?).filter(|old| old.component.name == component.name);
    found.map(|old| old.index).ok_or_else(|| row.error("the input has no such component"))
}

/// Writes an entry into `input`, which is a copy of `original`.
pub(super) fn apply(input: &mut Input, original: &Input, entry: &[Table]) -> Result<Applied> {
    let mut applied = Applied { undo: Vec::new(), grid_changes: Vec::new() };
    for update in entry {
        let (component, table) = (update.component, update.component.position);
        let mut targets = Vec::new();
        for row in update.rows() {
            let index = target(original, update, row)?;
            for (offset, &value) in row.cells.iter().enumerate().filter(|cell| !cell.1.is_nan()) {
                let cell = index * component.width + offset;
                let former = std::mem::replace(&mut input.tables[table].cells[cell], value);
                applied.undo.push(((table, cell), former));
            }
            targets.extend((!component.kind.is_sensor()).then_some(index));
        }
        for index in targets {
            let (old, new) = (original.tables[table].row(index), input.tables[table].row(index));
            let first = index * component.width;
            for attribute in
                component.attributes.iter().filter(|a| !OPERATING_POINT.contains(&a.name))
            {
                let [before, after] = [old, new].map(|row| row.cells[attribute.offset].to_bits());
                if before != after {
                    applied.grid_changes.push(((table, first + attribute.offset), after));
                }
            }
        }
    }
    applied.grid_changes.sort_unstable();
    applied.grid_changes.dedup();
    Ok(applied)
}
