//! Checking a layout of meters, placing more, and probing with inverters.

use feederscope::{
    Accuracy, Grid, Id, Metering, Observability, Place, Quantity, Sensor, Site, Tolerances,
    formats::read_unmetered,
    planning::{Candidate, Inverter, Placement, Probing, Target},
    study::{self, MeterLayout, StudyError},
};
use feederscope_cli::tolerances;
use pyo3::{prelude::*, pybacked::PyBackedBytes};

use crate::{
    calls::{Located, Name, Result, choice, interruptible, located},
    grid::GridFile,
    readings::Readings,
};

const KINDS: [(&str, &[Quantity]); 4] = [
    ("smart", &[Quantity::VoltagePu, Quantity::ActivePowerKw, Quantity::ReactivePowerKvar]),
    ("voltage", &[Quantity::VoltagePu]),
    ("power", &[Quantity::ActivePowerKw, Quantity::ReactivePowerKvar]),
    ("current", &[Quantity::CurrentA]),
];

/// The keys of `feederscope.planning.Layout`. Places are spelled as on the command line: `70` or `70:a`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Layout {
    readings: Option<Py<Readings>>,
    metered: Vec<String>,
    unmetered: Vec<String>,
    voltage: Vec<String>,
    flow: Vec<(String, String)>,
    loads: Option<PyBackedBytes>,
    three_phase: bool,
    snapshots: usize,
    voltage_error: f64,
    power_error: f64,
    /// Whether to start from the defaults of learning, and what to change.
    tolerances: (bool, Vec<(String, f64)>),
}

impl Layout {
    fn metering(&self, file: &study::GridFile) -> Result<Metering> {
        let ids = |names: &[String]| names.iter().map(Id::from).collect();
        let mut layout = MeterLayout::default();
        layout.metered = ids(&self.metered);
        layout.unmetered = ids(&self.unmetered);
        layout.voltages = ids(&self.voltage);
        layout.flows = self.flow.iter().map(|(bus, toward)| Site::flow(bus, toward)).collect();
        layout.loads = self.loads.as_ref().map(read_unmetered).transpose()?.unwrap_or_default();
        layout.readings = self.readings.as_ref().map(|readings| (*readings.get().input).clone());
        layout.metering(&layout.grid(file, self.three_phase)?)
    }

    fn tolerances(&self) -> Result<Tolerances> {
        let (is_typical, given) = &self.tolerances;
        let start = if *is_typical { Tolerances::default() } else { Tolerances::exact() };
        tolerances::set(start, given.iter().map(|(name, percent)| (name.as_str(), *percent)))
    }

    fn accuracy(&self) -> Accuracy {
        let accuracy = Accuracy::TYPICAL.voltage_percent(self.voltage_error);
        accuracy.power_percent(self.power_error).current_percent(self.power_error)
    }
}

fn place_of(grid: &Grid, name: &str) -> Place {
    MeterLayout::place(grid, &name.into())
}

/// The loads and the voltages whose error counts.
type Aim = (Option<Vec<String>>, Option<Vec<String>>);

fn target(grid: &Grid, aim: &Aim) -> Result<Target> {
    let places =
        |names: &[String]| names.iter().map(|name| place_of(grid, name)).collect::<Vec<_>>();
    Ok(match aim {
        (Some(_), Some(_)) => {
            return Err(StudyError::Usage("give for_loads or for_voltages, not both".into()));
        }
        (Some(loads), None) => Target::loads(places(loads)),
        (None, Some(voltages)) if voltages == &["all"] => Target::all_voltages(),
        (None, Some(voltages)) => Target::voltages(places(voltages)),
        (None, None) => Target::default(),
    })
}

/// A place, whether its voltage and its load are determined, and the sigmas of its voltage and powers.
type Verdict = (Located, bool, bool, [f64; 3]);

/// The report, its picture, the deficiency and each place's verdict.
#[pyfunction]
pub fn check(
    py: Python<'_>,
    grid: &GridFile,
    layout: Layout,
) -> PyResult<(String, String, bool, usize, Vec<Verdict>)> {
    let file = grid.file.clone();
    interruptible(py, move || {
        let metering = layout.metering(&file)?;
        let options = Observability::options()
            .snapshots(layout.snapshots)
            .accuracy(layout.accuracy())
            .tolerances(layout.tolerances()?);
        let report = options.check(metering.grid(), &metering)?;
        // The verdicts hold even where the grid has no operating point to expect a precision at.
        let precision = report.precision().ok();
        let verdicts = report.verdicts().map(|(place, determined)| {
            let sensors = [
                Sensor::voltage(&place),
                Sensor::active_power(&place),
                Sensor::reactive_power(&place),
            ];
            let sigmas = sensors
                .map(|sensor| precision.and_then(|all| all.read(&sensor).ok()).unwrap_or(f64::NAN));
            (located(&place), determined.voltage_magnitude, determined.load(), sigmas)
        });
        Ok((
            report.to_string(),
            report.to_svg(),
            report.is_observable(),
            report.deficiency(),
            verdicts.collect(),
        ))
    })
}

/// The report, the error before and after with its unit, and the rows of the result.
type Plan<Row> = (String, f64, f64, &'static str, Vec<Row>);

/// Bus, the bus that it looks toward, phase, kind and cost.
type Addition = (Option<Name>, Option<Name>, Option<String>, Option<&'static str>, f64);

/// A candidate: a place, the bus that it looks toward, a kind and a cost.
type Offer = (String, Option<String>, String, f64);

/// `goal` is `budget`, `rank` or `criterion`.
#[pyfunction]
pub fn place(
    py: Python<'_>,
    grid: &GridFile,
    layout: Layout,
    aim: Aim,
    goal: (String, f64),
    candidates: Option<Vec<Offer>>,
) -> PyResult<Plan<Addition>> {
    let file = grid.file.clone();
    interruptible(py, move || {
        let metering = layout.metering(&file)?;
        let grid = metering.grid();
        let mut placement = Placement::new(grid, &metering)
            .tolerances(layout.tolerances()?)
            .target(target(grid, &aim)?)
            .accuracy(layout.accuracy())
            .snapshots(layout.snapshots);
        if let Some(rows) = candidates {
            let candidate = |(name, toward, kind, cost): Offer| {
                let place = place_of(grid, &name);
                let site = toward.map_or((&place).into(), |toward| {
                    Site::flow(&place.bus, toward).on(place.phase)
                });
                Ok(Candidate::new(site, choice("kind", &kind, &KINDS)?.iter().copied()).cost(cost))
            };
            placement =
                placement.candidates(rows.into_iter().map(candidate).collect::<Result<Vec<_>>>()?);
        }
        let advice = match choice("goal", &goal.0, &[("budget", 0), ("rank", 1), ("criterion", 2)])?
        {
            0 => placement.best_within(goal.1),
            1 => placement.full_rank(),
            _ => placement.meet_criterion(),
        }?;
        let rows = advice.additions().iter().map(|meter| {
            let site = meter.site();
            let kind = KINDS.iter().find(|kind| kind.1 == meter.quantities()).map(|kind| kind.0);
            let phase = site.phase().map(|phase| phase.to_string());
            (site.bus().map(Name::from), site.toward().map(Name::from), phase, kind, meter.price())
        });
        let (before, after) = (advice.before(), advice.after());
        Ok((advice.to_string(), before.error(), after.error(), after.unit(), rows.collect()))
    })
}

/// An inverter is a place, its available power, and its rating, least power factor, most curtailment and least
/// output. A row of the result is the snapshot, the place, and the output in kW and kvar.
#[pyfunction]
pub fn probe(
    py: Python<'_>,
    grid: &GridFile,
    layout: Layout,
    aim: Aim,
    inverters: Vec<(String, f64, [Option<f64>; 4])>,
    ranges: [(f64, f64); 2],
) -> PyResult<Plan<(usize, Located, f64, f64)>> {
    let file = grid.file.clone();
    interruptible(py, move || {
        let metering = layout.metering(&file)?;
        let (grid, [limits, loads]) = (metering.grid(), ranges.map(|(low, high)| low..=high));
        let inverters = inverters.into_iter().map(|(name, available_kw, figures)| {
            let setters = [
                Inverter::rating_kva,
                Inverter::min_power_factor,
                Inverter::max_curtailment,
                Inverter::min_output_kw,
            ];
            let given =
                setters.into_iter().zip(figures).filter_map(|(set, figure)| Some((set, figure?)));
            given.fold(Inverter::new(place_of(grid, &name), available_kw), |one, (set, figure)| {
                set(one, figure)
            })
        });
        let plan = Probing::new(grid, &metering)
            .inverters(inverters)
            .target(target(grid, &aim)?)
            .accuracy(layout.accuracy())
            .snapshots(layout.snapshots)
            .voltage_limits_pu(limits)
            .load_range(loads)
            .design()?;
        let rows = plan.set_points().iter().zip(1..).flat_map(|(points, snapshot)| {
            points
                .iter()
                .map(move |one| (snapshot, located(&one.place), one.output_kw, one.output_kvar))
        });
        let (before, after) = (plan.before(), plan.after());
        Ok((plan.to_string(), before.error(), after.error(), after.unit(), rows.collect()))
    })
}
