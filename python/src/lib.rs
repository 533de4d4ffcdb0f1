//! The native part of the Python package. It converts values; `feederscope/` holds the interface that users see.

mod calls;
mod estimate;
mod grid;
mod model;
mod planning;
mod readings;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<grid::GridFile>()?;
    module.add_class::<readings::Readings>()?;
    module.add_class::<model::Model>()?;
    module.add_class::<estimate::Outcome>()?;
    module.add_class::<estimate::Tracker>()?;
    module.add_function(wrap_pyfunction!(estimate::run, module)?)?;
    module.add_function(wrap_pyfunction!(planning::check, module)?)?;
    module.add_function(wrap_pyfunction!(planning::place, module)?)?;
    module.add_function(wrap_pyfunction!(planning::probe, module)?)
}
