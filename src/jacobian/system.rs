//! The factors of a window, linearised at a state, as sparse rows.

use num_complex::Complex64;

use super::{
    factors::{Factor, Mean, Origin, Point, Unknown, discard},
    variables::Variable,
};

/// Up to this many snapshots a window's mean is one row over all of them. Beyond, such a row would tie every
/// snapshot to every other, so the mean is carried along by running sums.
const MOST_SNAPSHOTS_IN_A_ROW: usize = 16;

/// Sparse rows over real columns: two for each unknown of a state, and then the running sums.
#[derive(Debug, Clone)]
pub(crate) struct System {
    pub columns: usize,
    /// How many unknowns belong to all snapshots.
    pub shared: usize,
    /// Row `k` has the entries `starts[k]..starts[k + 1]`. A column may come more than once, to be added up.
    pub starts: Vec<usize>,
    pub entries: Vec<(u32, f64)>,
    pub origins: Vec<Origin>,
    /// The last port to get running sums, and the first column of its total.
    total: Option<(u32, u32)>,
}

impl Default for System {
    fn default() -> Self {
        Self {
            columns: 0,
            shared: 0,
            starts: vec![0],
            entries: Vec::new(),
            origins: Vec::new(),
            total: None,
        }
    }
}

impl System {
    pub fn rows(&self) -> usize {
        self.origins.len()
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[(u32, f64)] {
        &self.entries[self.starts[row]..self.starts[row + 1]]
    }

    /// Removes all rows, and makes room for the unknowns of a point.
    pub fn clear(&mut self, at: &Point) {
        self.shared = at.window.shared();
        self.columns = 2 * at.index(Unknown::Shared(self.shared));
        self.starts.truncate(1);
        self.entries.clear();
        self.origins.clear();
        self.total = None;
    }

    /// The same rows, with those of other origins left empty.
    pub fn only(&self, wanted: impl Fn(Origin) -> bool) -> Self {
        let mut rows = Self { columns: self.columns, ..Self::default() };
        for (row, &origin) in self.origins.iter().enumerate() {
            if wanted(origin) {
                rows.entries.extend(self.row(row));
            }
            rows.end_row(origin);
        }
        rows
    }

    /// Ends the row whose entries have just been pushed.
    #[inline]
    pub fn end_row(&mut self, origin: Origin) {
        self.starts.push(self.entries.len());
        self.origins.push(origin);
    }

    /// Adds a factor's row, after any running sums that it needs, and returns its residual.
    #[inline]
    pub fn add(&mut self, factor: &Factor, at: &Point) -> f64 {
        let value = match *factor {
            Factor::Mean(Mean { port, gradient, .. })
                if at.window.snapshots > MOST_SNAPSHOTS_IN_A_ROW =>
            {
                let (total, share) =
                    (self.running_sums(port, at), gradient / at.window.snapshots as f64);
                self.entries.extend([(total, share.re), (total + 1, share.im)]);
                factor.evaluate(at, &mut discard)
            }
            _ => factor.evaluate(at, &mut sink(&mut self.entries, at)),
        };
        self.end_row(factor.noise().1);
        factor.residual(value)
    }

    /// The first column of the change of a port's power, summed over the window.
    fn running_sums(&mut self, port: u32, at: &Point) -> u32 {
        if let Some((_, total)) = self.total.filter(|last| last.0 == port) {
            return total;
        }
        let column =
            |snapshot| 2 * at.layout.index(snapshot, Variable::Power(port as usize)) as u32;
        let total = (1..at.window.snapshots).map(column).fold(column(0), |so_far, term| {
            let sum = self.columns as u32;
            self.columns += 2;
            for part in 0..2 {
                self.entries.extend([(sum + part, -1.0), (so_far + part, 1.0), (term + part, 1.0)]);
                self.end_row(Origin::Law);
            }
            sum
        });
        self.total = Some((port, total));
        total
    }
}

/// A sink that appends the terms of a gradient to a row's entries.
#[inline]
pub(crate) fn sink<'a>(
    entries: &'a mut Vec<(u32, f64)>,
    at: &'a Point,
) -> impl FnMut(Unknown, Complex64) + 'a {
    move |unknown, gradient| {
        let column = 2 * at.index(unknown) as u32;
        entries.extend([(column, gradient.re), (column + 1, gradient.im)]);
    }
}
