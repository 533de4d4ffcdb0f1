//! Estimating: a whole study, or snapshot by snapshot.

use std::{
    collections::HashMap,
    ops::ControlFlow,
    sync::{Arc, Mutex, PoisonError},
};

use feederscope::{
    Estimate, Loss, Metering, Method, Place, Quantity, Selection, Sensor, Snapshot, Status,
    Tolerances,
    formats::{Dialect, ResultFormat, ResultTable, ResultWriter},
    study::{Event, Mode, Report, Study, StudyError, Summary},
};
use feederscope_cli::tolerances;
use pyo3::{prelude::*, pybacked::PyBackedBytes, types::PyByteArray};

use crate::{
    calls::{Located, Result, buffer, choice, interruptible, located, raise, watched},
    model::{FindingRow, Model},
    readings::Readings,
};

const QUANTITIES: [Quantity; 4] = [
    Quantity::VoltagePu,
    Quantity::VoltageAngleDeg,
    Quantity::ActivePowerKw,
    Quantity::ReactivePowerKvar,
];

/// The keys that `feederscope.estimation._settings` gives.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Settings {
    window: Option<usize>,
    horizon: Option<usize>,
    unmetered: Option<PyBackedBytes>,
    method: String,
    loss: String,
    reject_bad_data: bool,
    follow_steps: bool,
    second_solutions: bool,
    learn: bool,
    model: Option<Py<Model>>,
    tolerances: Option<Vec<(String, f64)>>,
    billed: Option<PyBackedBytes>,
    branches: bool,
}

impl Settings {
    fn study(&self, dialect: &Dialect) -> Result<Study> {
        let methods = [
            ("auto", Method::Auto),
            ("newton", Method::Newton),
            ("relaxation", Method::Relaxation),
        ];
        let losses =
            [("wls", Loss::LeastSquares), ("wlav", Loss::LeastAbsolute), ("huber", Loss::Huber)];
        let mut study = Study::default();
        study.mode = self.horizon.map(Mode::Tracker).or(self.window.map(Mode::Windows));
        study.method = choice("method", &self.method, &methods)?;
        study.loss = choice("loss", &self.loss, &losses)?;
        study.reject_bad_data = self.reject_bad_data;
        study.follow_steps = self.follow_steps;
        study.second_solutions = self.second_solutions;
        if let Some(table) = &self.unmetered {
            study.unmetered = dialect.read_unmetered(table)?;
        }
        if self.learn {
            study.mode = Some(Mode::History);
        }
        study.model = self.model.as_ref().map(|model| model.get().0.clone());
        if let Some(given) = &self.tolerances {
            let settings = given.iter().map(|(name, percent)| (name.as_str(), *percent));
            study.tolerances = Some(tolerances::set(Tolerances::default(), settings)?);
        }
        if let Some(table) = &self.billed {
            study.billed_energy = dialect.read_billed_energy(table)?;
        }
        Ok(study)
    }
}

/// The table of results. Each row is ten numbers: its snapshot, its place, and the values and sigmas of
/// [`QUANTITIES`].
#[derive(Default)]
struct Rows {
    places: Vec<Place>,
    code_of: HashMap<Place, usize>,
    numbers: Vec<f64>,
}

/// The places, and the rows' numbers.
type Table<'py> = (Vec<Located>, Bound<'py, PyByteArray>);

impl Rows {
    fn code(&mut self, place: Place) -> f64 {
        *self.code_of.entry(place).or_insert_with_key(|place| {
            self.places.push(place.clone());
            self.places.len() - 1
        }) as f64
    }

    /// Adds an estimate whose first snapshot has the given number.
    fn add(&mut self, first: usize, estimate: &Estimate) -> Result<()> {
        let grid = estimate.grid();
        let sensors =
            grid.places().flat_map(|place| QUANTITIES.map(|one| Sensor::new(one, &place)));
        let selection = Selection::new(grid, sensors)?;
        let codes: Vec<f64> = grid.places().map(|place| self.code(place)).collect();
        let (values, sigmas) = (estimate.values(&selection)?, estimate.sigmas(&selection)?);
        let mut figures = values.chunks(QUANTITIES.len()).zip(sigmas.chunks(QUANTITIES.len()));
        let open = estimate.undetermined().loads.iter().filter(|place| place.phase.is_some());
        let mut open: Vec<_> = open.map(|place| &place.bus).collect();
        open.dedup();
        for (number, snapshot) in (first..).zip(estimate.snapshots()) {
            for (&code, (values, sigmas)) in codes.iter().zip(&mut figures) {
                self.numbers.extend([number as f64, code].iter().chain(values).chain(sigmas));
            }
            // Behind a delta winding a bus's total is often known where its phases are not.
            for &bus in &open {
                let (total, none) = (snapshot.load(bus)?, f64::NAN);
                if total.p_kw.is_determined() {
                    let (code, p, q) = (self.code(bus.into()), total.p_kw, total.q_kvar);
                    self.numbers.extend([number as f64, code, none, none, p.value, q.value]);
                    self.numbers.extend([none, none, p.sigma, q.sigma]);
                }
            }
        }
        Ok(())
    }

    fn table<'py>(&self, py: Python<'py>) -> PyResult<Table<'py>> {
        Ok((self.places.iter().map(located).collect(), buffer(py, &self.numbers)?))
    }
}

/// The tables of branches and of losses, as CSV.
struct BranchTables([(ResultWriter, String); 2]);

impl BranchTables {
    fn new() -> Self {
        let formats = [ResultFormat::BranchCsv, ResultFormat::LossCsv];
        Self(formats.map(|format| (ResultWriter::new(format), String::new())))
    }

    fn add(&mut self, estimate: &Estimate) -> Result<()> {
        let mut table = ResultTable::new().with_branches();
        table.push(estimate)?;
        self.0.iter_mut().for_each(|(writer, text)| *text += &writer.write(&table));
        Ok(())
    }
}

/// What a study leaves behind.
#[pyclass(module = "feederscope._native")]
pub struct Outcome {
    rows: Rows,
    branches: Option<BranchTables>,
    failures: Vec<String>,
    run: Arc<(Summary, Option<Report>)>,
}

/// Runs a study. `report` is the title and the voltage limits of a report, if one is wanted.
#[pyfunction]
pub fn run(
    py: Python<'_>,
    readings: &Readings,
    settings: Settings,
    report: Option<(String, Option<(f64, f64)>)>,
    progress: Option<Bound<'_, PyAny>>,
) -> PyResult<Outcome> {
    let (input, study) =
        (readings.input.clone(), settings.study(&readings.dialect).map_err(raise)?);
    let mut branches = settings.branches.then(BranchTables::new);
    watched(py, progress.as_ref(), move |watch| {
        let mut report = report.map(|(title, limits)| Report::new(title, limits)).transpose()?;
        let (mut rows, mut failures, mut next, mut added) =
            (Rows::default(), Vec::new(), 0, Ok(()));
        let summary = study.run(&input, |event| {
            match event {
                Event::Progress { stage, done, total, .. } => watch.report(stage, done, total),
                Event::Solved(window, estimate) => {
                    added = rows.add(next, estimate).and_then(|()| {
                        branches.iter_mut().try_for_each(|tables| tables.add(estimate))?;
                        report.as_mut().map_or(Ok(()), |report| report.add(window, estimate))
                    });
                    next += window.len();
                }
                Event::Failed(window, message) => {
                    failures.push(message.to_owned());
                    next += window.len();
                }
                _ => {}
            }
            let goes_on = added.is_ok() && !watch.is_cancelled();
            if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        added?;
        Ok(Outcome { rows, branches, failures, run: Arc::new((summary?, report)) })
    })
}

#[pymethods]
impl Outcome {
    /// The table of results, which it then forgets.
    fn take_table<'py>(&mut self, py: Python<'py>) -> PyResult<Table<'py>> {
        std::mem::take(&mut self.rows).table(py)
    }

    /// The tables of branches and of losses, which it then forgets.
    fn take_branches(&mut self) -> Option<[String; 2]> {
        self.branches.take().map(|tables| tables.0.map(|table| table.1))
    }

    fn model(&self) -> Option<Model> {
        self.run.0.learned().map(|learned| Model(learned.model().clone()))
    }

    fn findings(&self) -> Vec<FindingRow> {
        self.run.0.learned().iter().flat_map(|learned| learned.findings()).map(Into::into).collect()
    }

    fn summary(&self) -> String {
        let summary = &self.run.0;
        let second = summary.second_solutions().map(|found| format!("\n{found}"));
        summary.to_string() + &second.unwrap_or_default()
    }

    fn warnings(&self) -> Vec<String> {
        self.run.0.warnings(false)
    }

    fn failures(&self) -> Vec<String> {
        self.failures.clone()
    }

    fn shortfall(&self) -> Option<String> {
        self.run.0.shortfall()
    }

    fn unmetered(&self) -> Vec<Located> {
        self.run.0.unmetered().map(located).collect()
    }

    fn html(&self, py: Python<'_>) -> PyResult<Option<String>> {
        let run = Arc::clone(&self.run);
        interruptible(py, move || Ok(run.1.as_ref().map(|report| report.to_html(&run.0))))
    }
}

/// Follows a grid as its snapshots arrive.
#[pyclass(frozen, module = "feederscope._native")]
pub struct Tracker {
    study: Study,
    /// The first readings tell which loads are metered, so it is made from them.
    tracker: Arc<Mutex<Option<feederscope::Tracker>>>,
}

#[pymethods]
impl Tracker {
    #[new]
    fn new(settings: Settings) -> PyResult<Self> {
        Ok(Self { study: settings.study(&Dialect::new()).map_err(raise)?, tracker: Arc::default() })
    }

    /// The table of the new snapshots, and the labels of those that did not converge or do not fit.
    fn update<'py>(
        &self,
        py: Python<'py>,
        readings: &Readings,
    ) -> PyResult<(Table<'py>, Vec<String>)> {
        let (input, study, shared) =
            (readings.input.clone(), self.study.clone(), self.tracker.clone());
        let (rows, doubtful) = watched(py, None, move |watch| {
            let mut held = shared.lock().unwrap_or_else(PoisonError::into_inner);
            let (Some(Mode::Tracker(horizon)), Some(grid)) = (study.mode, input.grids().next())
            else {
                return Err(StudyError::Usage("a tracker needs a horizon".into()));
            };
            let snapshots: Vec<Snapshot> = input.snapshots().cloned().collect();
            let tracker = match &mut *held {
                Some(tracker) => tracker,
                none => {
                    let metering =
                        Metering::builder(grid).read_in(&snapshots).loads(study.unmetered.clone());
                    none.insert(study.estimator(&metering.build()?)?.tracker(horizon)?)
                }
            };
            let (mut rows, mut doubtful) = (Rows::default(), Vec::new());
            for (number, snapshot) in
                snapshots.iter().enumerate().take_while(|_| !watch.is_cancelled())
            {
                let estimate = tracker.update(snapshot)?;
                if estimate.status() != Status::Converged || !estimate.chi_square().passes() {
                    doubtful.push(snapshot.label.clone());
                }
                rows.add(number, &estimate)?;
            }
            Ok((rows, doubtful))
        })?;
        Ok((rows.table(py)?, doubtful))
    }
}
