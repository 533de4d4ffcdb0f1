//! The command line.

use std::{num::NonZeroUsize, path::PathBuf};

use feederscope::{
    Accuracy, Loss, Method,
    formats::{DateOrder, DecimalMark, Dialect, Sign, VoltageBasis},
};
use lexopt::prelude::*;

use crate::common::{Result, choice, usage, value};

pub const HELP: &str = "\
Estimates a grid's voltages and loads from its meters' readings, with an error bar on each.

Usage: estimate [OPTIONS]                    simulate a day on IEEE 34, and compare with the truth
       estimate GRID READINGS [OPTIONS]
       estimate INPUT.json [UPDATES.json] [OPTIONS]      use power-grid-model's own sensors

GRID is a MATPOWER case or a power-grid-model input file. READINGS is a table with the columns
time,bus,[phase,][to_bus,]quantity,value,sigma, or a meter export with a row for each meter and time.

Estimation
  --unmetered FILE        drifts, power factors and forecasts of the unmetered loads [default: constant]
  --window T              snapshots that are solved together [default: 2; 1 for UPDATES.json]
  --horizon H             track snapshot by snapshot, with forecasts that hold over H snapshots
  --method METHOD         auto, newton or relaxation [default: auto]
  --loss LOSS             wls, wlav or huber [default: wls]
  --reject-bad-data       leave out the readings that the others contradict, and list them
  --follow-steps          find unmetered loads that jump, and follow them
  --second-solutions      search each window for other loads that fit as well, and list them; slow
  --three-phase           solve each phase; implied by readings that have one
  --frequency HZ          of a power-grid-model grid [default: 50]
  --seed N                of the simulated day [default: 0]

Output
  --csv                   print only time,bus,[phase,]v_pu,angle_deg,p_kw,q_kvar,v_sigma,p_sigma,q_sigma;
                          the sigma of an undetermined value is inf, and warnings go to standard error
  --json                  print only the same as JSON
  --full                  report on every window, and not on the last alone
  --plot FILE             draw the voltage profile and the unmetered loads, as SVG
  --timing                print solve_ms on standard error: validation, preparation and solving

Meter exports
  --meter-table FILE      meter,bus[,phase][,to_bus][,multiplier][,nominal_v]
  --sign SIGN             what is positive where a column's name does not say: consumption or generation
  --volts BASIS           the same for volts: line-to-line or line-to-neutral
  --interval-seconds S    the time that energy is counted over [default: that between a meter's rows]
  --column NAME=AS        read a column under another name, such as 'Bezug=import kWh'; may be repeated
  --voltage-error PCT     sigma of a voltage in percent [default: 0.2]
  --power-error PCT       sigma of a power or current in percent [default: 1]
  --accuracy-class C      both from the meters' class, such as 0.5
  --power-floor KW        the least sigma of a power [default: 0.01]

Tables, where their content does not show it
  --time-zone ZONE        of times without an offset, such as Europe/Berlin or +01:00
  --date-order ORDER      day-first or month-first
  --decimal-mark MARK     point or comma
  --encoding NAME         such as windows-1251 [default: windows-1252, unless it is Unicode]
  --align-seconds S       how far apart the times of one snapshot may be [default: under 60]

  -h, --help              print this text

The exit code is 1 for bad input or if a window failed or did not converge, and 2 for a wrong command
line. The rows of a window that did not converge are still printed.
";

/// The least sigma of a current from a meter export, which keeps a reading of zero from counting as exact.
const CURRENT_FLOOR_A: f64 = 0.05;

#[derive(Clone, Copy, PartialEq, Default)]
pub enum Output {
    #[default]
    Report,
    Csv,
    Json,
}

#[derive(Default)]
pub struct Options {
    pub grid: Option<PathBuf>,
    pub readings: Option<PathBuf>,
    pub unmetered: Option<PathBuf>,
    pub window: Option<NonZeroUsize>,
    pub horizon: Option<NonZeroUsize>,
    pub method: Method,
    pub loss: Loss,
    pub reject_bad_data: bool,
    pub follow_steps: bool,
    pub second_solutions: bool,
    pub three_phase: bool,
    pub frequency_hz: Option<f64>,
    pub seed: Option<u64>,
    pub output: Output,
    pub full: bool,
    pub plot: Option<PathBuf>,
    pub timing: bool,
    pub export: ExportOptions,
    pub dialect: Dialect,
}

#[derive(Default, PartialEq)]
pub struct ExportOptions {
    pub meter_table: Option<PathBuf>,
    pub sign: Option<Sign>,
    pub volts: Option<VoltageBasis>,
    pub interval_s: Option<f64>,
    pub columns: Vec<(String, String)>,
    voltage_percent: Option<f64>,
    power_percent: Option<f64>,
    class: Option<f64>,
    power_floor_kw: Option<f64>,
}

impl Options {
    /// Reads the arguments, or returns `None` if they ask for help.
    pub fn parse(arguments: &mut lexopt::Parser) -> Result<Option<Self>> {
        let mut options = Self::default();
        while let Some(argument) = arguments.next()? {
            match argument {
                Short('h') | Long("help") => return Ok(None),
                Value(path) if options.grid.is_none() => options.grid = Some(path.into()),
                Value(path) if options.readings.is_none() => options.readings = Some(path.into()),
                Long(name) => options.set(&format!("--{name}"), arguments)?,
                _ => return Err(argument.unexpected().into()),
            }
        }
        options.check()?;
        Ok(Some(options))
    }

    fn set(&mut self, flag: &str, arguments: &mut lexopt::Parser) -> Result {
        let (export, dialect) = (&mut self.export, self.dialect.clone());
        match flag {
            "--unmetered" => self.unmetered = Some(arguments.value()?.into()),
            "--window" => self.window = Some(count(arguments, flag)?),
            "--horizon" => self.horizon = Some(count(arguments, flag)?),
            "--method" => {
                self.method = choice(
                    arguments,
                    flag,
                    &[
                        ("auto", Method::Auto),
                        ("newton", Method::Newton),
                        ("relaxation", Method::Relaxation),
                    ],
                )?
            }
            "--loss" => {
                self.loss = choice(
                    arguments,
                    flag,
                    &[
                        ("wls", Loss::LeastSquares),
                        ("wlav", Loss::LeastAbsolute),
                        ("huber", Loss::Huber),
                    ],
                )?
            }
            "--reject-bad-data" => self.reject_bad_data = true,
            "--follow-steps" => self.follow_steps = true,
            "--second-solutions" => self.second_solutions = true,
            "--three-phase" => self.three_phase = true,
            "--frequency" => self.frequency_hz = Some(value(arguments, flag)?),
            "--seed" => self.seed = Some(value(arguments, flag)?),
            "--csv" if self.output != Output::Json => self.output = Output::Csv,
            "--json" if self.output != Output::Csv => self.output = Output::Json,
            "--csv" | "--json" => return Err(usage("give --csv or --json, not both")),
            "--full" => self.full = true,
            "--plot" => self.plot = Some(arguments.value()?.into()),
            "--timing" => self.timing = true,

            "--meter-table" => export.meter_table = Some(arguments.value()?.into()),
            "--sign" => {
                export.sign = Some(choice(
                    arguments,
                    flag,
                    &[("consumption", Sign::Consumption), ("generation", Sign::Generation)],
                )?)
            }
            "--volts" => {
                export.volts = Some(choice(
                    arguments,
                    flag,
                    &[
                        ("line-to-line", VoltageBasis::LineToLine),
                        ("line-to-neutral", VoltageBasis::LineToNeutral),
                    ],
                )?)
            }
            "--interval-seconds" => export.interval_s = Some(value(arguments, flag)?),
            "--column" => {
                let text: String = value(arguments, flag)?;
                let (name, read_as) = text
                    .rsplit_once('=')
                    .ok_or_else(|| usage(format!("--column takes NAME=AS, not {text:?}")))?;
                export.columns.push((name.into(), read_as.into()));
            }
            "--voltage-error" => export.voltage_percent = Some(value(arguments, flag)?),
            "--power-error" => export.power_percent = Some(value(arguments, flag)?),
            "--accuracy-class" => export.class = Some(value(arguments, flag)?),
            "--power-floor" => export.power_floor_kw = Some(value(arguments, flag)?),

            "--time-zone" => self.dialect = dialect.time_zone(value::<String>(arguments, flag)?),
            "--date-order" => {
                self.dialect = dialect.date_order(choice(
                    arguments,
                    flag,
                    &[("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)],
                )?)
            }
            "--decimal-mark" => {
                self.dialect = dialect.decimal_mark(choice(
                    arguments,
                    flag,
                    &[("point", DecimalMark::Point), ("comma", DecimalMark::Comma)],
                )?)
            }
            "--encoding" => self.dialect = dialect.encoding(value::<String>(arguments, flag)?),
            "--align-seconds" => self.dialect = dialect.align_s(value(arguments, flag)?),
            _ => return Err(lexopt::Error::UnexpectedOption(flag.into()).into()),
        }
        Ok(())
    }

    /// Refuses options that would have no effect.
    fn check(&self) -> Result {
        let needs_files =
            self.unmetered.is_some() || self.three_phase || self.frequency_hz.is_some();
        let conflicts = [
            (
                self.window.is_some() && self.horizon.is_some(),
                "give --window or --horizon, not both",
            ),
            (
                self.second_solutions && self.horizon.is_some(),
                "--second-solutions searches windows, and does not go with --horizon",
            ),
            (
                self.grid.is_some() && self.seed.is_some(),
                "--seed applies only to the simulated day",
            ),
            (
                self.grid.is_none() && needs_files,
                "--unmetered, --three-phase and --frequency need a grid file",
            ),
            (
                self.readings.is_none() && self.export.is_given(),
                "the options for meter exports need a file of readings",
            ),
            (
                self.method == Method::Relaxation && self.loss == Loss::Huber,
                "the relaxation takes --loss wls or wlav",
            ),
        ];
        conflicts
            .iter()
            .find(|conflict| conflict.0)
            .map_or(Ok(()), |conflict| Err(usage(conflict.1)))
    }
}

fn count(arguments: &mut lexopt::Parser, flag: &str) -> Result<NonZeroUsize> {
    NonZeroUsize::new(value(arguments, flag)?)
        .ok_or_else(|| usage(format!("{flag} must be at least 1")))
}

impl ExportOptions {
    pub fn is_given(&self) -> bool {
        *self != Self::default()
    }

    /// Whether nobody has said how accurate the meters are.
    pub fn accuracy_is_assumed(&self) -> bool {
        self.class.or(self.voltage_percent).or(self.power_percent).is_none()
    }

    pub fn accuracy(&self) -> Accuracy {
        let usual = Accuracy::exact().voltage_percent(0.2).power_percent(1.0).current_percent(1.0);
        let mut accuracy = self.class.map_or(usual, Accuracy::class);
        if let Some(percent) = self.voltage_percent {
            accuracy = accuracy.voltage_percent(percent);
        }
        if let Some(percent) = self.power_percent {
            accuracy = accuracy.power_percent(percent).current_percent(percent);
        }
        accuracy
            .power_floor_kw(self.power_floor_kw.unwrap_or(0.01))
            .current_floor_a(CURRENT_FLOOR_A)
    }
}
