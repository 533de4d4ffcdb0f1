//! The sparse matrix with its labels.

use std::fmt;

use super::{JacobianColumn, JacobianRow, assembly::assemble};
use crate::{
    error::{Error, Result},
    jacobian::GridState,
    metering::Metering,
};

/// The most entries of a dense copy: 128 MB, whose singular values take a minute or so.
const MOST_DENSE_ENTRIES: usize = 16_000_000;

/// The derivatives of a metering's equations by the rectangular voltages: the paper's `J(v, v′)`.
///
/// Each snapshot has the columns `[v_r; v_i]`, with the buses in the order of
/// [`Grid::buses`](crate::Grid::buses), and one row for each sensor, for each part of a zero injection, and
/// for the reference angle. The rows that couple two snapshots lie between theirs.
///
/// Entries are in per unit of [`Grid::base_mva`](crate::Grid::base_mva), and in radians. As elsewhere in the
/// crate, power is consumed and a voltage sensor reads `|V|`. The paper's rows are injections and `|V|²`, so
/// they are these times −1 and `2|V|`.
///
/// The voltages determine neither the current in a branch without impedance nor the power of each leg of a
/// delta load. These are further [columns](JacobianColumn), after the voltages, and such a branch adds
/// the row that its two ends have one voltage.
///
/// # Example
/// ```
/// use feederscope::{Jacobian, feeders::{self, Scenario}, simulate::Simulation};
///
/// let metering = Scenario::A.metering(&feeders::ieee34())?;
/// let states = Simulation::new(&metering).snapshots(2).run()?.truth;
/// let jacobian = Jacobian::coupled(&metering, &states)?;
/// assert_eq!((jacobian.rows().len(), jacobian.columns().len()), (136, 136));
/// assert_eq!(jacobian.rows()[1].to_string(), "voltage at bus 814 (snapshot 0)");
/// println!("{:.1e}", jacobian.condition_number()?);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Clone, PartialEq)]
pub struct Jacobian {
    pub(super) rows: Vec<JacobianRow>,
    pub(super) columns: Vec<JacobianColumn>,
    /// Row `k` has the entries `starts[k]..starts[k + 1]`, sorted by column.
    pub(super) starts: Vec<usize>,
    pub(super) entries: Vec<(usize, f64)>,
}

impl Jacobian {
    /// The Jacobian of one snapshot.
    ///
    /// # Errors
    /// As for [`coupled`](Self::coupled).
    pub fn single(metering: &Metering, state: &GridState) -> Result<Self> {
        Self::coupled(metering, std::slice::from_ref(state))
    }

    /// The Jacobian of successive snapshots, which the unmetered loads couple.
    ///
    /// # Errors
    /// If there is no state, if one is of another grid than the metering's, or if a derivative does not exist
    /// because a voltage is zero.
    pub fn coupled(metering: &Metering, states: &[GridState]) -> Result<Self> {
        if states.is_empty() {
            return Err(Error::option("states", "there are none, and at least one is needed"));
        }
        states.iter().try_for_each(|state| metering.require_grid(state.grid()))?;
        let jacobian = assemble(metering, states);
        let fault = jacobian.entries().find(|(_, _, value)| !value.is_finite());
        match fault {
            Some((row, ..)) => Err(Error::option(
                "states",
                format!("the {} has no derivative there", jacobian.rows[row]),
            )),
            None => Ok(jacobian),
        }
    }

    /// What each row stands for.
    pub fn rows(&self) -> &[JacobianRow] {
        &self.rows
    }

    /// What each column stands for.
    pub fn columns(&self) -> &[JacobianColumn] {
        &self.columns
    }

    /// `(row, column, value)` of each entry that is not zero, sorted by row and then by column.
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> + '_ {
        self.starts.windows(2).enumerate().flat_map(|(row, range)| {
            let entries = &self.entries[range[0]..range[1]];
            entries.iter().map(move |&(column, value)| (row, column, value))
        })
    }

    /// One entry, or `None` outside the matrix.
    pub fn get(&self, row: usize, column: usize) -> Option<f64> {
        (row < self.rows.len() && column < self.columns.len()).then(|| {
            let entries = &self.entries[self.starts[row]..self.starts[row + 1]];
            entries.binary_search_by_key(&column, |entry| entry.0).map_or(0.0, |k| entries[k].1)
        })
    }

    /// The same with each row scaled to length one, which keeps its rank.
    ///
    /// The rows next to a very short line are huge in per unit. This takes them out of the condition number.
    #[must_use]
    pub fn with_unit_rows(mut self) -> Self {
        for range in self.starts.windows(2) {
            let row = &mut self.entries[range[0]..range[1]];
            let length = row.iter().fold(0.0_f64, |length, entry| length.hypot(entry.1));
            row.iter_mut().for_each(|entry| entry.1 /= length);
        }
        self
    }

    /// The singular values, from the largest down: as many as there are rows or columns, whichever is less.
    ///
    /// # Errors
    /// They take a dense copy, so a matrix beyond about 4,000 rows and columns is refused.
    pub fn singular_values(&self) -> Result<Vec<f64>> {
        let (rows, columns) = (self.rows.len(), self.columns.len());
        if rows.saturating_mul(columns) > MOST_DENSE_ENTRIES {
            return Err(Error::unsupported(
                format!("finding the singular values of a {rows} by {columns} Jacobian"),
                "it takes a dense copy; Observability::check gives the exact rank at any size",
            ));
        }
        let mut dense = faer::Mat::<f64>::zeros(rows, columns);
        for (row, column, value) in self.entries() {
            dense[(row, column)] = value;
        }
        dense.singular_values().map_err(|_| {
            Error::no_solution("the singular value decomposition", "it did not converge")
        })
    }

    /// The largest singular value over the smallest, and infinity with fewer rows than columns.
    ///
    /// From about 1e16 it only says that the matrix is singular to working precision. Short lines alone make
    /// it large, so it is no test of rank: [`Observability`](crate::Observability) is.
    ///
    /// # Errors
    /// As for [`singular_values`](Self::singular_values).
    pub fn condition_number(&self) -> Result<f64> {
        if self.rows.len() < self.columns.len() {
            return Ok(f64::INFINITY);
        }
        Ok(match self.singular_values()?[..] {
            [largest, .., smallest] if smallest > 0.0 => largest / smallest,
            _ => f64::INFINITY,
        })
    }
}

impl fmt::Debug for Jacobian {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jacobian")
            .field("rows", &self.rows.len())
            .field("columns", &self.columns.len())
            .field("entries", &self.entries.len())
            .finish()
    }
}
