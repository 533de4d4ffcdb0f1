//! The command line of `estimate`.

use clap::{ArgAction, Command};
use feederscope::{
    Loss, Method, Tolerances,
    learning::Model,
    study::{Mode, ReadOptions, Study},
};

use crate::{
    Result,
    arguments::{Arguments, choice, flag, option, positional, usage},
    branches, files,
    layout::GRID_HELP,
    reading, tolerances,
};

const METHODS: [(&str, Method); 3] =
    [("auto", Method::Auto), ("newton", Method::Newton), ("relaxation", Method::Relaxation)];
const LOSSES: [(&str, Loss); 3] =
    [("wls", Loss::LeastSquares), ("wlav", Loss::LeastAbsolute), ("huber", Loss::Huber)];

const READINGS_HELP: &str = "\
Meter exports, or tables with the columns time,bus,[phase,][to_bus,]quantity,value,sigma, as CSV or .xlsx;
or a power-grid-model batch. Without any, the grid file's own sensors are used";

const TOLERANCE_HELP: &str = "\
How far the records may be off, in percent; 0 trusts them. May be repeated. NAME is all, or
impedance [20], common-impedance [12], ratio [2], no-load [1], voltage-offset [the readings' sigma],
power-gain [half their sigma]";

const AFTER_HELP: &str = "\
From your own files to a report:
  feederscope estimate Master.dss export.csv --learn --report report.html

Without GRID it compares an estimate with its truth: of a simulated day on IEEE 34, or with --learn of some weeks
on a feeder whose records are imperfect.

The exit code is 1 for bad input or if a window failed or did not converge, and 2 for a wrong command
line. The rows of a window that did not converge are still printed.";

#[rustfmt::skip]
pub fn command() -> Command {
    let command = Command::new("estimate")
        .about("Estimates a grid's voltages and loads from its meters' readings, with an error bar on each")
        .args([positional("GRID", GRID_HELP), positional("READINGS", READINGS_HELP).action(ArgAction::Append)])
        .next_help_heading("Learning")
        .args([
            flag("learn", "Take all readings as one history: learn the loads, calibrate the grid and the meters,\n\
                           and audit the records. It needs no tuning"),
            option("findings", "FILE", "Write what is wrong in the records, as CSV; implies --learn"),
            option("save-model", "FILE", "Keep what is learned, as JSON; implies --learn"),
            option("model", "FILE", "Estimate new readings with a saved model, or with --learn update it"),
            option("billed", "FILE", "The energy billed to unmetered customers: bus,[phase,]from,to,kwh"),
            option("tolerance", "NAME=PCT", TOLERANCE_HELP),
        ])
        .next_help_heading("Estimation")
        .args([
            option("unmetered", "FILE", "Drifts, power factors, forecasts and ratings of the unmetered loads"),
            option("window", "T", "Snapshots that are solved together [default: 2; 96 with --model; 1 for a grid file's own sensors]"),
            option("horizon", "H", "Track snapshot by snapshot, with forecasts that hold over H snapshots"),
            choice("method", "METHOD", "How to solve [default: auto]", &METHODS),
            choice("loss", "LOSS", "What to minimise [default: wls]", &LOSSES),
            flag("reject-bad-data", "Leave out the readings that the others contradict, and list them"),
            flag("follow-steps", "Find unmetered loads that jump, and follow them"),
            flag("second-solutions", "Search each window for other loads that fit as well, and list them; slow"),
            flag("three-phase", "Solve each phase; implied by readings that have one"),
            option("frequency", "HZ", "Of a power-grid-model grid [default: 50]"),
            option("seed", "N", "Of the simulation [default: 0]"),
        ])
        .next_help_heading("Output")
        .args([
            option("report", "FILE.html", "Write one page to read and send on: the verdict, limits, findings, a map and series"),
            option("limits", "LOW,HIGH", "The report's voltage limits in pu [default: the grid file's, or 0.9,1.1]"),
            flag("csv", "Print only time,bus,[phase,]v_pu,angle_deg,p_kw,q_kvar,v_sigma,p_sigma,q_sigma;\n\
                         the sigma of an undetermined value is inf, and warnings go to standard error"),
            flag("json", "Print only the same as JSON"),
            flag("totals", "Add a row without a phase for a bus whose load is known in total, though not by phase"),
        ])
        .args(branches::options())
        .args([
            flag("full", "Report on every window, and not on the last alone"),
            option("plot", "FILE", "Draw the voltage profile and the unmetered loads, as SVG"),
            flag("timing", "Print solve_ms on standard error: validation, preparation and solving"),
        ]);
    let accuracy = [
        option("voltage-error", "PCT", "Sigma of a voltage in percent [default: 0.2]"),
        option("power-error", "PCT", "Sigma of a power or current in percent [default: 1]"),
        option("accuracy-class", "C", "Both from the meters' class, such as 0.5"),
        option("power-floor", "KW", "The least sigma of a power [default: 0.01]"),
    ];
    reading::declare(command, accuracy).after_help(AFTER_HELP)
}

/// How to read the files and how to solve them. Options that would have no effect are refused.
pub fn read(arguments: &Arguments) -> Result<(ReadOptions, Study)> {
    let (has, flag) = (|name| arguments.has(name), |name| arguments.flag(name));
    let mut study = Study::default();
    let windows = arguments.count("window")?.map(Mode::Windows);
    study.mode = arguments.count("horizon")?.map(Mode::Tracker).or(windows);
    // Beside a model only --learn itself says that the model is to be updated.
    let is_other_mode = study.mode.is_some() || has("model");
    let keeps_learning = has("findings") || has("save-model");
    let learns = flag("learn") || (keeps_learning && !is_other_mode);
    study.tolerances = tolerances::read(arguments, Tolerances::default())?;
    study.method = arguments.choice("method", &METHODS)?.unwrap_or_default();
    study.loss = arguments.choice("loss", &LOSSES)?.unwrap_or_default();
    study.reject_bad_data = flag("reject-bad-data");
    study.follow_steps = flag("follow-steps");
    study.second_solutions = flag("second-solutions");

    let mut options = reading::options(arguments)?;
    options.voltage_percent = arguments.value("voltage-error")?;
    options.power_percent = arguments.value("power-error")?;
    options.accuracy_class = arguments.value("accuracy-class")?;
    options.power_floor_kw = arguments.value("power-floor")?;

    let conflicts = [
        (flag("csv") && flag("json"), "give --csv or --json, not both"),
        (has("window") && has("horizon"), "give --window or --horizon, not both"),
        (
            flag("second-solutions") && has("horizon"),
            "--second-solutions searches windows, and does not go with --horizon",
        ),
        (
            learns && study.mode.is_some(),
            "--learn takes all snapshots together, and does not go with --window or --horizon",
        ),
        (keeps_learning && !learns, "--findings and --save-model need --learn"),
        (!has("GRID") && (has("model") || has("billed")), "--model and --billed need a grid file"),
        (
            flag("totals") && !flag("csv") && !flag("json"),
            "--totals applies only to --csv and --json",
        ),
        (has("limits") && !has("report"), "--limits applies only to --report"),
        (has("GRID") && has("seed"), "--seed applies only to the simulated day or history"),
        (
            !has("GRID") && (has("unmetered") || flag("three-phase") || has("frequency")),
            "--unmetered, --three-phase and --frequency need a grid file",
        ),
        (
            !has("READINGS") && options.describes_export(),
            "the options for meter exports need a file of readings",
        ),
        (
            study.method == Method::Relaxation && study.loss == Loss::Huber,
            "the relaxation takes --loss wls or wlav",
        ),
    ];
    if let Some((_, message)) = conflicts.iter().find(|conflict| conflict.0) {
        return Err(usage(message));
    }
    if learns {
        study.mode = Some(Mode::History);
    }
    let outputs = ["report", "findings", "save-model", "branches", "losses"];
    files::check_outputs(
        arguments,
        &outputs,
        &["GRID", "READINGS", "meter-table", "unmetered", "billed"],
    )?;
    if let Some(path) = arguments.path("model") {
        study.model = Some(Model::from_json(files::read(path)?).map_err(files::in_file(path))?);
    }
    if let Some(path) = arguments.path("billed") {
        let bills = options.dialect.read_billed_energy(files::read(path)?);
        study.billed_energy = bills.map_err(files::in_file(path))?;
    }
    if let Some(path) = arguments.path("unmetered") {
        let loads = options.dialect.read_unmetered(files::read(path)?);
        study.unmetered = loads.map_err(files::in_file(path))?;
    }
    Ok((options, study))
}
