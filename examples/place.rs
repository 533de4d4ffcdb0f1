//! Recommends where to add meters.

mod common;
mod layout;

use std::{io::Write, path::PathBuf, process::ExitCode};

use feederscope::{
    Id, Quantity, Site,
    feeders::Scenario,
    planning::{Candidate, Placement, Recommendation},
};
use layout::{Layout, Row, cell};
use lexopt::prelude::*;

const HELP: &str = "\
Recommends where to add meters, and shows the expected precision before and after.

Usage: place [GRID --metered IDS --unmetered IDS] [OPTIONS]

Without GRID it takes IEEE 34, and without meters the paper's Scenario B on it.

What to find; without any of these, all three, with a budget of 3:
  --criterion           the cheapest meters that meet the path criterion (balanced, radial grids)
  --rank                cheap meters that make the grid observable
  --budget COST         the meters within a budget that lower the error the most

What may be added [default: a smart meter at any bus, at a cost of 1]:
  --sites IDS           a smart meter at any of these buses, at a cost of 1
  --candidates FILE     a table with the columns bus, to_bus, phase, kind and cost, of which only bus
                        is needed. The kind is smart, voltage, power or current. With to_bus the meter
                        is on the branch toward that bus.

";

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

#[derive(Default)]
struct Request {
    layout: Layout,
    questions: Vec<Question>,
    sites: Option<Vec<Id>>,
    candidates: Option<PathBuf>,
}

fn main() -> ExitCode {
    common::run(|arguments, out| match parse(arguments)? {
        Some(request) => place(&request, out),
        None => Ok(write!(out, "{HELP}{}", layout::HELP)?),
    })
}

/// `None` if help is asked for.
fn parse(arguments: &mut lexopt::Parser) -> common::Result<Option<Request>> {
    let mut request = Request::default();
    while let Some(argument) = arguments.next()? {
        match argument {
            Long("criterion") => request.questions.push(Question::Criterion),
            Long("rank") => request.questions.push(Question::Rank),
            Long("budget") => {
                request.questions.push(Question::Budget(common::value(arguments, "--budget")?));
            }
            Long("sites") => {
                request.sites.get_or_insert_default().extend(common::ids(arguments, "--sites")?);
            }
            Long("candidates") => request.candidates = Some(arguments.value()?.into()),
            Short('h') | Long("help") => return Ok(None),
            Long(name) => {
                let name = name.to_owned();
                request.layout.option(&name, arguments)?;
            }
            Value(path) if request.layout.grid.is_none() => request.layout.grid = Some(path.into()),
            _ => return Err(argument.unexpected().into()),
        }
    }
    if request.layout.csv && request.questions.len() != 1 {
        return Err(common::usage("--csv needs exactly one of --criterion, --rank and --budget"));
    }
    Ok(Some(request))
}

fn candidate(row: &Row) -> common::Result<Candidate> {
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

fn write_csv(advice: &Recommendation, out: &mut dyn Write) -> common::Result {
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
    layout::write_table(out, COLUMNS, rows)
}

fn place(request: &Request, out: &mut dyn Write) -> common::Result {
    let layout = &request.layout;
    let metering = layout.metering(Scenario::B)?;
    let grid = metering.grid();
    let mut placement = Placement::new(grid, &metering)
        .target(layout.target(grid)?)
        .accuracy(layout.accuracy())
        .snapshots(layout.snapshots());
    if let Some(ids) = &request.sites {
        placement =
            placement.candidates(layout::places(grid, ids).into_iter().map(Candidate::smart_meter));
    }
    if let Some(path) = &request.candidates {
        placement = placement.candidates(layout::read_table(path, &COLUMNS, candidate)?);
    }

    let mut questions = request.questions.clone();
    if questions.is_empty() {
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
                if request.questions.is_empty() && index + 1 < questions.len() =>
            {
                writeln!(out, "{error}\n")?;
                continue;
            }
            other => other?,
        };
        if layout.csv {
            return write_csv(&advice, out);
        }
        if index == 0 && layout.is_demonstration() {
            let unmetered = common::some_of(metering.unmetered());
            writeln!(out, "IEEE 34, Scenario B, in which {unmetered} are unmetered\n")?;
        }
        if layout.full {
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
