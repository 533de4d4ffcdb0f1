//! Grid files.

use std::collections::BTreeMap;

use feederscope::{PowerFlow, study};
use feederscope_cli::files;
use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyBytes};

use crate::calls::{Located, Name, interruptible, located};

/// A grid file with the bytes that it was read from, which are what is pickled.
#[pyclass(frozen, module = "feederscope._native")]
pub struct GridFile {
    pub file: study::GridFile,
    sources: BTreeMap<String, Vec<u8>>,
}

/// Each bus with its nominal voltage, the number of branches, whether it has three phases, and the notes.
type Description = (Vec<(Name, f64)>, usize, bool, Vec<String>);

#[pymethods]
impl GridFile {
    /// Reads from `given`, and what that lacks from the disk.
    #[new]
    fn new(
        py: Python<'_>,
        name: String,
        given: BTreeMap<String, PyBackedBytes>,
        frequency: Option<f64>,
    ) -> PyResult<Self> {
        let mut sources: BTreeMap<_, _> =
            given.into_iter().map(|(name, bytes)| (name, bytes.to_vec())).collect();
        interruptible(py, move || {
            let file = study::GridFile::open(&name, |asked| {
                if !sources.contains_key(asked) {
                    let bytes = files::included(asked).map_err(|error| error.to_string())?;
                    sources.insert(asked.into(), bytes);
                }
                Ok(sources[asked].clone())
            })?;
            let file = frequency.into_iter().try_fold(file, study::GridFile::frequency_hz)?;
            Ok(Self { file, sources })
        })
    }

    fn sources<'py>(&self, py: Python<'py>) -> BTreeMap<&String, Bound<'py, PyBytes>> {
        self.sources.iter().map(|(name, bytes)| (name, PyBytes::new(py, bytes))).collect()
    }

    fn describe(&self, py: Python<'_>) -> PyResult<Description> {
        let file = self.file.clone();
        interruptible(py, move || {
            let grid = study::MeterLayout::default().grid(&file, false)?;
            let buses = grid.buses().iter().map(|bus| ((&bus.id).into(), bus.nominal_kv));
            Ok((
                buses.collect(),
                grid.branches().len(),
                grid.is_three_phase(),
                file.notes(&grid, false),
            ))
        })
    }

    fn power_flow(&self, py: Python<'_>, three_phase: bool) -> PyResult<Vec<(Located, [f64; 4])>> {
        let file = self.file.clone();
        interruptible(py, move || {
            let grid = file.grid(three_phase)?;
            let state = PowerFlow::new(&grid).solve()?;
            let row = |place| {
                let (voltage, load) = (state.voltage(&place)?, state.load(&place)?);
                Ok((
                    located(&place),
                    [voltage.magnitude_pu, voltage.angle_deg, load.p_kw, load.q_kvar],
                ))
            };
            grid.places().map(row).collect()
        })
    }
}
