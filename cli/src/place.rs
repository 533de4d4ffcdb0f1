//! `place`: where to add meters.

use std::io::Write;

use clap::Command;
use feederscope::{
    Quantity, Site,
    feeders::Scenario,
    planning::{Candidate, Placement, Recommendation},
};

use crate::{
    Program, Result,
    arguments::{Arguments, flag, option, usage},
    layout,
    table::{self, Row, cell},
    terminal, tolerances,
};

/// Recommends where to add meters.
pub const PLACE: Program = Program { command, run };

#[rustfmt::skip]
fn command() -> Command {
    let command = Command::new("place")
        .about("Recommends where to add meters, and shows the expected precision before and after")
        .args([
            flag("criterion", "Find the cheapest meters that meet the path criterion (balanced, radial grids)"),
            flag("rank", "Find cheap meters that make the grid observable"),
            option("budget", "COST", "Find the meters within a budget that lower the error the most"),
            option("sites", "IDS", "A smart meter may go to any of these buses, at a cost of 1 [default: any bus]"),
            option("candidates", "FILE", "What may be added: bus[,to_bus][,phase][,kind][,cost]. The kind is smart,\n\
                                          voltage, power or current; with to_bus the meter is on that branch"),
            tolerances::planning_option(),
        ]);
    layout::declare(layout::declare_aim(command)).after_help(format!(
        "Without --criterion, --rank or --budget it answers all three, with a budget of 3. Without GRID it takes\n\
         IEEE 34, and without meters the paper's Scenario B on it.\n\n{}", layout::IDS_HELP
    ))
}

const KINDS: [(&str, &[Quantity]); 4] = [
    ("smart", &[Quantity::VoltagePu, Quantity::ActivePowerKw, Quantity::ReactivePowerKvar]),
    ("voltage", &[Quantity::VoltagePu]),
    ("power", &[Quantity::ActivePowerKw, Quantity::ReactivePowerKvar]),
    ("current", &[Quantity::CurrentA]),
];

#[derive(Clone, Copy)]
enum Question {
    Criterion,
    Rank,
    Budget(f64),
}

/// What is asked, in the order of the command line.
fn questions(arguments: &Arguments) -> Result<Vec<Question>> {
    let positions = |name| arguments.0.indices_of(name).into_iter().flatten();
    let budgets = arguments.values("budget")?.into_iter().map(Question::Budget);
    let mut asked: Vec<_> = positions("budget").zip(budgets).collect();
    for (name, question) in [("criterion", Question::Criterion), ("rank", Question::Rank)] {
        asked.extend(positions(name).filter(|_| arguments.flag(name)).map(|at| (at, question)));
    }
    if arguments.flag("csv") && asked.len() != 1 {
        return Err(usage("--csv needs exactly one of --criterion, --rank and --budget"));
    }
    asked.sort_by_key(|one| one.0);
    Ok(asked.into_iter().map(|one| one.1).collect())
}

fn candidate(row: &Row) -> Result<Candidate> {
    let place = row.place()?;
    let site = match row.text("to_bus") {
        Some(toward) => Site::flow(place.bus, toward).on(place.phase),
        None => place.into(),
    };
    let kind = row.text("kind").unwrap_or("smart");
    let (_, quantities) = (KINDS.iter().find(|(name, _)| name.eq_ignore_ascii_case(kind)))
        .ok_or(format!("kind is {kind:?}, not smart, voltage, power or current"))?;
    Ok(Candidate::new(site, quantities.iter().copied()).cost(row.number("cost")?.unwrap_or(1.0)))
}

const COLUMNS: [&str; 5] = ["bus", "to_bus", "phase", "kind", "cost"];

fn write_csv(advice: &Recommendation, out: &mut dyn Write) -> Result {
    let rows = advice.additions().iter().map(|meter| {
        let site = meter.site();
        let kind = KINDS.iter().find(|kind| kind.1 == meter.quantities()).map(|kind| kind.0);
        [
            cell(site.bus()),
            cell(site.toward()),
            cell(site.phase()),
            cell(kind),
            meter.price().to_string(),
        ]
    });
    table::write_table(out, COLUMNS, rows)
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let mut questions = questions(arguments)?;
    let is_asked = !questions.is_empty();
    let metering = layout::metering(arguments, Scenario::B)?;
    let grid = metering.grid();
    let mut placement = Placement::new(grid, &metering)
        .target(layout::target(arguments, grid)?)
        .tolerances(tolerances::for_planning(arguments)?)
        .accuracy(layout::accuracy(arguments)?)
        .snapshots(layout::snapshots(arguments)?);
    for ids in arguments.id_lists("sites")? {
        let places = layout::places(grid, &ids);
        placement = placement.candidates(places.into_iter().map(Candidate::smart_meter));
    }
    if let Some(path) = arguments.path("candidates") {
        placement = placement.candidates(table::read_table(path, &COLUMNS, candidate)?);
    }

    if !is_asked {
        questions
            .extend((grid.is_radial() && !grid.is_three_phase()).then_some(Question::Criterion));
        questions.extend([Question::Rank, Question::Budget(3.0)]);
    }
    for (index, &question) in questions.iter().enumerate() {
        let (title, advice) = match question {
            Question::Criterion => {
                ("To meet the path criterion".into(), placement.meet_criterion())
            }
            Question::Rank => ("For full rank".into(), placement.full_rank()),
            Question::Budget(budget) => (
                format!("For the least error within a budget of {budget}"),
                placement.best_within(budget),
            ),
        };
        let advice = match advice {
            // That the candidates fall short of an aim that nobody asked for is an answer, not a failure.
            Err(error @ feederscope::Error::NoSolution { .. })
                if !is_asked && index + 1 < questions.len() =>
            {
                writeln!(out, "{error}\n")?;
                continue;
            }
            other => other?,
        };
        if arguments.flag("csv") {
            return write_csv(&advice, out);
        }
        if index == 0 && layout::is_demonstration(arguments) {
            let unmetered = terminal::some_of(metering.unmetered());
            writeln!(out, "IEEE 34, Scenario B, in which {unmetered} are unmetered\n")?;
        }
        if arguments.flag("full") {
            write!(out, "{title}, {advice:#}")
        } else {
            write!(out, "{title}, {advice}")
        }?;
        if index + 1 < questions.len() {
            writeln!(out)?;
            out.flush()?;
        }
    }
    Ok(())
}
