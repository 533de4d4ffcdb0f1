//! Puts a feeder on squared paper: a column for each step from the source, and a row for each lateral.

use crate::grid::Grid;

/// Everything is indexed like [`Grid::buses`].
pub(crate) struct Layout {
    /// `[column, row]`.
    pub cell: Vec<[usize; 2]>,
    /// The bus that feeds each bus.
    pub parent: Vec<Option<usize>>,
    /// The ends of the branches that close loops.
    pub loops: Vec<[usize; 2]>,
    pub columns: usize,
    pub rows: usize,
}

/// The de-energised buses are set out below the feeder, at least so many to a row.
const LEAST_COLUMNS: usize = 12;

impl Layout {
    pub fn new(grid: &Grid) -> Self {
        let (topology, buses) = (&grid.network().topology, grid.buses().len());
        let (mut parent, mut cell) = (vec![None; buses], vec![[0; 2]; buses]);
        let mut children = vec![Vec::new(); buses];
        // The user's bus that each of the network's buses is, or hangs from.
        let mut owner: Vec<usize> = Vec::with_capacity(topology.buses());
        let (mut feeding_order, mut roots) = (Vec::new(), Vec::new());
        for position in 0..topology.buses() {
            let above = (!topology.is_root(position)).then(|| owner[topology.end(position, false)]);
            owner.push(grid.user_bus(position).or(above).unwrap_or_default());
            let Some(bus) = grid.user_bus(position) else { continue };
            feeding_order.push(bus);
            parent[bus] = above;
            match above {
                Some(above) => {
                    children[above].push(bus);
                    cell[bus][0] = cell[above][0] + 1;
                }
                None => roots.push(bus),
            }
        }
        let mut reach: Vec<usize> = cell.iter().map(|cell| cell[0]).collect();
        for &bus in feeding_order.iter().rev() {
            children[bus].sort_by_key(|&child| reach[child]);
            reach[bus] = children[bus].last().map_or(reach[bus], |&child| reach[child]);
        }

        // A line runs straight on toward its farthest bus. Its laterals go below it, those nearest to its end
        // first and each as high as there is room, so that no two cross.
        let mut columns = reach.iter().max().map_or(1, |farthest| farthest + 1);
        let mut first_free_row = vec![0; columns];
        let mut pending: Vec<usize> = roots.into_iter().rev().collect();
        while let Some(first) = pending.pop() {
            let span = &mut first_free_row[cell[first][0].saturating_sub(1)..=reach[first]];
            let row = span.iter().copied().max().unwrap_or_default();
            span.fill(row + 1);
            let mut next = Some(first);
            while let Some(bus) = next {
                cell[bus][1] = row;
                next = children[bus].pop();
                pending.extend(children[bus].iter().rev());
            }
        }

        let mut rows = first_free_row.into_iter().max().unwrap_or_default();
        let (below, across) = (rows, columns.max(LEAST_COLUMNS));
        for (k, bus) in (0..buses).filter(|&bus| grid.position(bus).is_none()).enumerate() {
            cell[bus] = [k % across, below + k / across];
            (columns, rows) = (columns.max(k % across + 1), below + k / across + 1);
        }
        let loops = (topology.buses()..topology.links())
            .map(|link| [false, true].map(|far| owner[topology.end(link, far)]))
            .collect();
        Self { cell, parent, loops, columns, rows }
    }
}
