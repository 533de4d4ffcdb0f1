//! A simulated day on the IEEE 34-node feeder, and how close its estimate comes to the truth.

use std::{collections::HashMap, io::Write};

use feederscope::{
    Accuracy, Estimate, GridState, Metering, Sensor, Site, Snapshot, UnmeteredLoad,
    feeders::{self, Scenario},
    simulate::Simulation,
    study::{Input, Mode, Study, Summary},
};

use super::Readings;
use crate::{
    Result,
    terminal::{some_of, with_flags},
    trial::Errors,
};

const SNAPSHOTS: usize = 24 * 60;
const WINDOW: usize = 15;
const SCENARIO: Scenario = Scenario::C;
const SOLAR_KW: [(u32, f64); 3] = [(822, 270.0), (846, 150.0), (860, 200.0)];
const VOLTAGE_PERCENT: f64 = 0.2;
const POWER_PERCENT: f64 = 1.0;

/// The sigma of an unmetered load's change over the day, as a share of its nominal power.
const DAILY_DRIFT: f64 = 0.3;

/// The truth, which the estimator does not see.
pub struct Day {
    truth: HashMap<String, GridState>,
    /// Each unmetered bus, with its forecast in kW.
    forecasts: Vec<(u32, f64)>,
}

/// Estimates beside the truth.
pub struct Score<'a> {
    day: &'a Day,
    voltages: Errors,
    loads: Vec<Errors>,
}

impl Day {
    /// Simulates the day, and tells `study` what is known of its loads.
    pub fn simulate(seed: u64, study: &mut Study) -> Result<(Input, Self)> {
        let grid = feeders::ieee34();
        let (mut unmetered, mut forecasts) = (Vec::new(), Vec::new());
        for &bus in SCENARIO.unmetered() {
            let own = || grid.loads().iter().filter(|load| load.place.bus == bus.into());
            let (kw, kvar) =
                own().fold((0.0, 0.0), |sum, load| (sum.0 + load.p_kw, sum.1 + load.q_kvar));
            // The load starts at its forecast, and at noon has wandered this far from it.
            let (step, by_noon) =
                (DAILY_DRIFT / (SNAPSHOTS as f64).sqrt(), DAILY_DRIFT / 2.0_f64.sqrt());
            let load = UnmeteredLoad::at(bus).drift(step * kw, step * kvar);
            unmetered.push(load.forecast_kw(kw, by_noon * kw).forecast_kvar(kvar, by_noon * kvar));
            forecasts.push((bus, kw));
        }
        let metering = Metering::builder(&grid)
            .metered(SCENARIO.metered())
            .loads(unmetered.clone())
            .sensors(Sensor::power(Site::flow(800, 802)))
            .build()?;
        let accuracy = Accuracy::exact()
            .voltage_percent(VOLTAGE_PERCENT)
            .power_percent(POWER_PERCENT)
            .power_floor_kw(0.1);
        let simulation = Simulation::new(&metering)
            .start_hour(0.0)
            .snapshots(SNAPSHOTS)
            .accuracy(accuracy)
            .seed(seed);
        let run = SOLAR_KW
            .iter()
            .fold(simulation, |day, &(bus, kw)| day.solar(bus, kw))
            .solar_power_factor(0.9)
            .run()?;

        let truth =
            run.snapshots.iter().map(|snapshot| snapshot.label.clone()).zip(run.truth).collect();
        study.unmetered = unmetered;
        study.mode.get_or_insert(Mode::Windows(WINDOW));
        Ok((Input::new(&grid, run.snapshots), Self { truth, forecasts }))
    }

    pub fn score(&self) -> Score<'_> {
        Score {
            day: self,
            voltages: Errors::default(),
            loads: vec![Errors::default(); self.forecasts.len()],
        }
    }

    /// The error of taking a load's forecast for its value.
    fn forecast_rmse(&self, bus: u32, forecast_kw: f64) -> Result<f64> {
        let squares =
            self.truth.values().map(|state| Ok((state.load(bus)?.p_kw - forecast_kw).powi(2)));
        Ok((squares.sum::<Result<f64>>()? / self.truth.len() as f64).sqrt())
    }
}

impl Score<'_> {
    pub fn add(&mut self, window: &[Snapshot], estimate: &Estimate) -> Result {
        for (snapshot, estimated) in window.iter().zip(estimate.snapshots()) {
            let truth = &self.day.truth[&snapshot.label];
            for voltage in estimate.grid().places().map(Sensor::voltage) {
                self.voltages.add(estimated.read(&voltage)?, truth.read(&voltage)?);
            }
            for (errors, &(bus, _)) in self.loads.iter_mut().zip(&self.day.forecasts) {
                errors.add(estimated.load(bus)?.p_kw, truth.load(bus)?.p_kw);
            }
        }
        Ok(())
    }

    /// Compares with the forecasts, and with the usual practice of estimating each snapshot alone.
    pub fn report(
        &self,
        study: &Study,
        readings: &Readings,
        summary: &Summary,
        out: &mut dyn Write,
    ) -> Result {
        let mut alone = self.day.score();
        let (mode, mut plain) = (summary.mode(), Study::default());
        (plain.mode, plain.unmetered) = (Some(Mode::Windows(1)), study.unmetered.clone());
        super::solve(&plain, readings, |window, estimate| alone.add(window, estimate))?;

        writeln!(
            out,
            "A simulated day on the IEEE 34-node feeder: {SNAPSHOTS} snapshots, estimated {mode}.\n"
        )?;
        writeln!(
            out,
            "  voltage is read   at the substation and at buses {}, to {VOLTAGE_PERCENT} %",
            some_of(SCENARIO.metered().iter())
        )?;
        writeln!(
            out,
            "  power is read     at the substation and at all loads but {}, to {POWER_PERCENT} %",
            self.loads.len()
        )?;
        writeln!(
            out,
            "  not read          the loads at buses {}, which drift slowly\n",
            some_of(SCENARIO.unmetered().iter())
        )?;
        writeln!(out, "{:33}{:-^33}", "", " RMS error ")?;
        writeln!(
            out,
            "{:21} {:>9} {:>10} {:>12} {:>10} {:>12} {:>13}",
            "", "true mean", "forecast", "one snapshot", "estimate", "stated sigma", "in 95 % band"
        )?;
        for ((errors, alone), &(bus, forecast_kw)) in
            self.loads.iter().zip(&alone.loads).zip(&self.day.forecasts)
        {
            let (name, mean, forecast) = (
                format!("load at bus {bus}, kW"),
                errors.true_mean(),
                self.day.forecast_rmse(bus, forecast_kw)?,
            );
            writeln!(
                out,
                "  {name:19} {mean:>9.1} {forecast:>10.1} {:>12.1} {}",
                alone.rmse(),
                errors.cells(1)
            )?;
        }
        let (voltages, name) = (&self.voltages, "all voltages, pu");
        writeln!(
            out,
            "  {name:19} {:>9.4} {:>10} {:>12.4} {}\n",
            voltages.true_mean(),
            "",
            alone.voltages.rmse(),
            voltages.cells(4)
        )?;
        writeln!(
            out,
            "A forecast's error lasts all day, so one load's share in its band varies with --seed."
        )?;
        summary.warnings(true).iter().try_for_each(|line| writeln!(out, "{}", with_flags(line)))?;
        Ok(writeln!(
            out,
            "Add --plot day.svg for a picture, try --learn, or see --help to estimate your own grid."
        )?)
    }
}
