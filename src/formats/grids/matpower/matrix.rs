//! MATLAB's real matrices: arithmetic, indexing and concatenation. An error is its cause.

/// The most cells of one matrix: 800 MB, or a table of some five million branches.
pub(super) const MOST_CELLS: usize = 100_000_000;

/// A matrix, stored by rows.
#[derive(Debug, Clone, Default)]
pub(super) struct Matrix {
    pub rows: usize,
    pub columns: usize,
    pub cells: Vec<f64>,
    /// The line of the file on which each row was written, as far as that is known.
    pub lines: Vec<usize>,
    /// Whether it holds truth values, and so is a mask when it is a subscript.
    pub logical: bool,
}

/// How many more cells the statements may compute, which keeps time and memory linear in the file's size.
pub(super) struct Budget(pub usize);

impl Budget {
    pub fn spend(&mut self, rows: usize, columns: usize) -> Result<(), String> {
        let cells = rows.max(1).saturating_mul(columns.max(1));
        let left = self.0.checked_sub(cells).filter(|_| cells <= MOST_CELLS);
        self.0 =
            left.ok_or("the statements compute far more numbers than a case of this size holds")?;
        Ok(())
    }
}

/// The positions, from 0, that a subscript picks; `None` is the colon.
pub(super) type Subscript = Option<Vec<usize>>;

impl Matrix {
    pub fn scalar(value: f64) -> Self {
        Self::row(vec![value])
    }

    pub fn row(cells: Vec<f64>) -> Self {
        Self { rows: 1, columns: cells.len(), cells, ..Self::default() }
    }

    pub fn from_fn(
        (rows, columns): (usize, usize),
        budget: &mut Budget,
        cell: impl Fn(usize, usize) -> f64,
    ) -> Result<Self, String> {
        budget.spend(rows, columns)?;
        let mut cells = Vec::with_capacity(rows * columns);
        for row in 0..rows {
            cells.extend((0..columns).map(|column| cell(row, column)));
        }
        Ok(Self { rows, columns, cells, ..Self::default() })
    }

    pub fn logical(self, logical: bool) -> Self {
        Self { logical, ..self }
    }

    pub fn shape(&self) -> (usize, usize) {
        (self.rows, self.columns)
    }

    #[inline]
    pub fn at(&self, row: usize, column: usize) -> f64 {
        self.cells[row * self.columns + column]
    }

    pub fn as_scalar(&self) -> Option<f64> {
        (self.cells.len() == 1).then(|| self.cells[0])
    }

    /// The cells in MATLAB's order, down each column.
    pub fn by_columns(&self) -> impl Iterator<Item = f64> + '_ {
        (0..self.cells.len()).map(|k| self.at(k % self.rows, k / self.rows))
    }

    pub fn map(&self, budget: &mut Budget, function: impl Fn(f64) -> f64) -> Result<Self, String> {
        Self::from_fn(self.shape(), budget, |row, column| function(self.at(row, column)))
    }

    /// Combines cell with cell. A single row or column is repeated to the other's size.
    pub fn zip(
        &self,
        other: &Self,
        budget: &mut Budget,
        function: fn(f64, f64) -> f64,
    ) -> Result<Self, String> {
        let common = |a, b| if a == 1 { Some(b) } else { (a == b || b == 1).then_some(a) };
        let shape = (common(self.rows, other.rows).zip(common(self.columns, other.columns)))
            .ok_or_else(|| mismatch(self.shape(), other.shape()))?;
        let cell = |matrix: &Self, row: usize, column: usize| {
            matrix.at(row.min(matrix.rows - 1), column.min(matrix.columns - 1))
        };
        Self::from_fn(shape, budget, |i, j| function(cell(self, i, j), cell(other, i, j)))
    }

    pub fn product(&self, other: &Self, budget: &mut Budget) -> Result<Self, String> {
        if self.columns != other.rows {
            return Err(mismatch(self.shape(), other.shape()));
        }
        budget.spend(self.cells.len(), other.columns)?;
        Self::from_fn((self.rows, other.columns), budget, |i, j| {
            (0..self.columns).map(|k| self.at(i, k) * other.at(k, j)).sum()
        })
    }

    pub fn transposed(&self, budget: &mut Budget) -> Result<Self, String> {
        let turned = Self::from_fn((self.columns, self.rows), budget, |i, j| self.at(j, i))?;
        Ok(turned.logical(self.logical))
    }

    /// Puts another matrix to its right.
    pub fn beside(&self, other: &Self, budget: &mut Budget) -> Result<Self, String> {
        if self.rows != other.rows {
            return Err(mismatch(self.shape(), other.shape()));
        }
        let joined = Self::from_fn((self.rows, self.columns + other.columns), budget, |i, j| {
            if j < self.columns { self.at(i, j) } else { other.at(i, j - self.columns) }
        })?;
        Ok(Self { lines: self.lines.clone(), ..joined })
    }

    /// The positions that it picks as a subscript.
    pub fn positions(&self) -> Result<Vec<usize>, String> {
        if self.logical {
            return Ok((0..).zip(self.by_columns()).filter(|c| c.1 != 0.0).map(|c| c.0).collect());
        }
        let position = |cell: f64| match cell >= 1.0 && cell.fract() == 0.0 {
            true => Ok(cell as usize - 1),
            false => Err(format!("a subscript is {cell}, and must be a whole number from 1")),
        };
        self.by_columns().map(position).collect()
    }

    /// `self(subscripts)`.
    pub fn select(&self, subscripts: &[Subscript], budget: &mut Budget) -> Result<Self, String> {
        let selected = match subscripts {
            [linear] => {
                let picked = within(linear, self.cells.len(), "element", budget)?;
                let is_row = self.rows == 1 && linear.is_some();
                let shape = if is_row { (1, picked.len()) } else { (picked.len(), 1) };
                Self::from_fn(shape, budget, |i, j| {
                    self.at(picked[i + j] % self.rows, picked[i + j] / self.rows)
                })?
            }
            [rows, columns] => {
                let rows = within(rows, self.rows, "row", budget)?;
                let columns = within(columns, self.columns, "column", budget)?;
                let shape = (rows.len(), columns.len());
                Self {
                    lines: rows.iter().map_while(|&row| self.lines.get(row).copied()).collect(),
                    ..Self::from_fn(shape, budget, |i, j| self.at(rows[i], columns[j]))?
                }
            }
            _ => return Err(SUBSCRIPTS.into()),
        };
        Ok(selected.logical(self.logical))
    }

    /// `self(subscripts) = value`, which grows the matrix where it must, and deletes if `value` is `[]`.
    pub fn assign(
        &mut self,
        subscripts: &[Subscript],
        value: &Self,
        budget: &mut Budget,
    ) -> Result<(), String> {
        let (rows, columns) = match subscripts {
            [rows, columns] => (rows, columns),
            [linear] if self.rows <= 1 => (&(self.rows == 0).then(|| vec![0]), linear),
            [linear] if self.columns == 1 => (linear, &None),
            [_] => return Err("assigning to a matrix takes a row and a column".into()),
            _ => return Err(SUBSCRIPTS.into()),
        };
        if value.shape() == (0, 0) {
            return self.delete(rows, columns, budget);
        }
        let (all_rows, all_columns) = if self.shape() == (0, 0) { value } else { &*self }.shape();
        let rows = rows.clone().unwrap_or_else(|| (0..all_rows).collect());
        let columns = columns.clone().unwrap_or_else(|| (0..all_columns).collect());
        let shape = (rows.len(), columns.len());
        budget.spend(shape.0, shape.1)?;
        let is_vector = shape.0 == 1 || shape.1 == 1;
        let fits = value.shape() == shape || (is_vector && value.shape() == (shape.1, shape.0));
        if !fits && value.cells.len() != 1 {
            return Err(mismatch(shape, value.shape()));
        }
        let reach = |picked: &[usize], size| picked.iter().fold(size, |most, &k| (k + 1).max(most));
        let grown = (reach(&rows, self.rows), reach(&columns, self.columns));
        if grown.1 != self.columns {
            let old = |i, j| if i < self.rows && j < self.columns { self.at(i, j) } else { 0.0 };
            self.cells = Self::from_fn(grown, budget, old)?.cells;
        } else if grown.0 != self.rows {
            budget.spend(grown.0 - self.rows, grown.1)?;
            self.cells.resize(grown.0 * grown.1, 0.0);
        }
        (self.rows, self.columns) = grown;
        let mut values = value.cells.iter().cycle();
        for row in rows {
            for (column, value) in columns.iter().zip(&mut values) {
                // A mask stays one, whatever is put into it.
                self.cells[row * grown.1 + column] =
                    if self.logical { f64::from(*value != 0.0) } else { *value };
            }
        }
        Ok(())
    }

    fn delete(
        &mut self,
        rows: &Subscript,
        columns: &Subscript,
        budget: &mut Budget,
    ) -> Result<(), String> {
        let mut others = |picked: &Subscript, size: usize, name: &str| {
            budget.spend(size, 1)?;
            let mut kept = vec![true; size];
            within(picked, size, name, budget)?.into_iter().for_each(|k| kept[k] = false);
            Ok::<_, String>(Some((0..size).filter(|&k| kept[k]).collect()))
        };
        let kept = match (rows, columns) {
            (_, None) => [others(rows, self.rows, "row")?, None],
            (None, _) => [None, others(columns, self.columns, "column")?],
            _ => return Err("only whole rows or columns can be deleted".into()),
        };
        *self = self.select(&kept, budget)?;
        Ok(())
    }
}

const SUBSCRIPTS: &str = "a matrix takes one or two subscripts";

fn within(
    subscript: &Subscript,
    size: usize,
    name: &str,
    budget: &mut Budget,
) -> Result<Vec<usize>, String> {
    budget.spend(subscript.as_ref().map_or(size, Vec::len), 1)?;
    let picked = subscript.clone().unwrap_or_else(|| (0..size).collect());
    match picked.iter().find(|&&position| position >= size) {
        Some(position) => {
            Err(format!("there is no {name} {}: the matrix has {size}", position + 1))
        }
        None => Ok(picked),
    }
}

fn mismatch(left: (usize, usize), right: (usize, usize)) -> String {
    format!("the sizes {}×{} and {}×{} do not match", left.0, left.1, right.0, right.1)
}
