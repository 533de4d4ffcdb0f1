//! Learned models, and the findings that come with them.

use feederscope::learning::{self, Finding, Setting};
use pyo3::{prelude::*, pybacked::PyBackedBytes};

use crate::calls::{Name, interruptible};

#[pyclass(frozen, module = "feederscope._native")]
pub struct Model(pub learning::Model);

#[pymethods]
impl Model {
    #[new]
    fn new(py: Python<'_>, json: PyBackedBytes) -> PyResult<Self> {
        interruptible(py, move || Ok(Self(learning::Model::from_json(json)?)))
    }

    fn to_json(&self, py: Python<'_>) -> String {
        py.detach(|| self.0.to_json())
    }
}

#[derive(IntoPyObject)]
enum Cell {
    Number(f64),
    Text(String),
}

impl From<&Setting> for Cell {
    fn from(setting: &Setting) -> Self {
        match setting {
            Setting::Number(number) => Self::Number(*number),
            other => Self::Text(other.to_string()),
        }
    }
}

/// A finding as a dictionary.
#[derive(IntoPyObject)]
pub struct FindingRow {
    what: String,
    bus: Option<Name>,
    to_bus: Option<Name>,
    phase: Option<String>,
    filed: Cell,
    value: Cell,
    sigma: Option<f64>,
    confidence: f64,
    effect: f64,
    since: Option<String>,
    rivals: String,
    text: String,
}

impl From<&Finding> for FindingRow {
    fn from(finding: &Finding) -> Self {
        Self {
            what: finding.kind.to_string(),
            bus: finding.bus.as_ref().map(Name::from),
            to_bus: finding.to_bus.as_ref().map(Name::from),
            phase: finding.phase.map(|phase| phase.to_string()),
            filed: (&finding.filed).into(),
            value: (&finding.value).into(),
            sigma: finding.sigma,
            confidence: finding.confidence,
            effect: finding.effect,
            since: finding.since.clone(),
            rivals: finding.rivals.join("; "),
            text: finding.to_string(),
        }
    }
}
