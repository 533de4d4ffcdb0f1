//! Whether the answer can be trusted and what is wrong in the records, in plain words.

use super::html::{self, Tone, counted, escape, link, place_link, readable, sentence};
use crate::{grid::Place, learning::Finding, study::Summary};

/// From this share of the windows on, a failure is the rule and no exception.
const OFTEN: f64 = 0.2;

/// The most places that one sentence names.
const PLACES_NAMED: usize = 8;

fn some_places<'a>(places: impl ExactSizeIterator<Item = &'a Place>) -> String {
    let more = places.len().saturating_sub(PLACES_NAMED);
    let named = places.take(PLACES_NAMED).map(place_link).collect::<Vec<_>>().join(", ");
    if more > 0 { format!("{named} and {more} more") } else { named }
}

pub(super) fn trust(summary: &Summary, precision: Option<String>) -> String {
    let (seen, suspects) = (&summary.seen, &summary.suspects);
    let all = seen.windows + summary.failures.count;
    let mut reasons: Vec<(Tone, String)> = Vec::new();
    for (tally, what) in [
        (&summary.failures, "There is no estimate"),
        (&seen.not_converged, "The solver stopped short, so that no error bar holds,"),
        (
            &seen.misfits,
            "The readings disagree with each other or with the grid, so that the error bars are too narrow,",
        ),
    ] {
        let Some(first) = tally.first.first() else { continue };
        let first = escape(readable(first.split(" to ").next().unwrap_or(first)));
        let tone =
            if tally.count as f64 >= OFTEN * all as f64 { Tone::Bad } else { Tone::Doubtful };
        let when = match all {
            1 => format!("from {first} on"),
            _ => format!("in {} of {all} windows, first at {first}", tally.count),
        };
        reasons.push((tone, format!("{what} {when}.")));
    }
    if suspects.persistent_misfit().or(suspects.kept_dropping()).is_some() {
        let text = "The same meters disagree with the grid file again and again, so the file is probably wrong \
                    somewhere, and the error bars do not allow for that.";
        reasons.push((Tone::Bad, text.into()));
    }
    if seen.ambiguous.count > 0 {
        let text = format!(
            "In {} a second solution fits the readings as well, as where an ammeter cannot tell the direction. \
             The error bars span both.",
            counted(seen.ambiguous.count, "window", "windows")
        );
        reasons.push((Tone::Doubtful, text));
    }
    if suspects.beyond_rating().is_some() {
        reasons.push((Tone::Doubtful, "Some load comes out far beyond its rating.".into()));
    }
    for (places, one, many) in
        [(&seen.open_loads, "load", "loads"), (&seen.open_voltages, "voltage", "voltages")]
    {
        if !places.is_empty() {
            let (count, named) = (counted(places.len(), one, many), some_places(places.iter()));
            reasons.push((
                Tone::Doubtful,
                format!("The readings leave {count} undetermined, at least at times: {named}."),
            ));
        }
    }
    if !seen.assumed_constant.is_empty() {
        let count = counted(seen.assumed_constant.len(), "unmetered load", "unmetered loads");
        let text = format!("Nothing was known of {count}, which had to be taken as constant.");
        reasons.push((Tone::Doubtful, text));
    }
    if seen.windows > seen.not_converged.count && !suspects.has_redundancy() {
        let text = "No reading is checked by another, so a wrong one would pass unnoticed.";
        reasons.push((Tone::Doubtful, text.into()));
    } else if seen.windows > 0
        && reasons.iter().all(|reason| reason.0 < Tone::Bad)
        && seen.misfits.count == 0
    {
        let grid = if summary.is_calibrated() { "the calibrated grid" } else { "the grid" };
        let text =
            format!("The {} readings agree with each other and with {grid}.", seen.used_readings);
        reasons.push((Tone::Good, text));
    }

    let tone = reasons.iter().map(|reason| reason.0).max().unwrap_or(Tone::Bad);
    reasons.sort_by_key(|reason| std::cmp::Reverse(reason.0));
    let mut lines: Vec<String> = reasons.into_iter().map(|reason| reason.1).collect();
    lines.extend(precision.filter(|_| tone < Tone::Bad));
    lines.push(sentence(match summary.is_calibrated() {
        true => "the error bars include what is still unknown of the impedances, the taps and the meters' errors",
        false => "the error bars take the grid file and the meters' calibration as right; the option `learn` does not",
    }));
    let headline = match tone {
        Tone::Bad => "No, not as it stands.",
        Tone::Doubtful => "In part.",
        _ => "Yes, within its error bars.",
    };
    html::section("trust", tone, "Can the estimate be trusted?", headline, &html::bullets(&lines))
}

fn findings(findings: &[Finding]) -> String {
    let row = |finding: &Finding| {
        let bus = finding.bus.as_ref().map(|bus| link(bus, bus, None));
        let kind = finding.kind.to_string().replace('_', " ");
        [kind, bus.unwrap_or_else(|| "all".into()), escape(finding)]
    };
    let rows: Vec<_> = findings.iter().map(row).collect();
    html::table(["What", "Bus", "Finding, the largest effect first"], &rows)
}

pub(super) fn records(summary: &Summary) -> String {
    let suspects = &summary.suspects;
    let lines: Vec<_> =
        suspects.lines(summary.is_calibrated()).iter().map(|line| sentence(line)).collect();
    let is_suspect = suspects
        .persistent_misfit()
        .or(suspects.kept_dropping())
        .or(suspects.beyond_rating())
        .is_some();
    let (tone, headline, mut body) = match summary.learned().map(|learned| learned.findings()) {
        Some(found @ [_, ..]) => {
            let count = counted(found.len(), "finding", "findings");
            (Tone::Doubtful, format!("Yes: {count}."), findings(found))
        }
        _ if is_suspect => (Tone::Doubtful, "Something seems to be.".into(), String::new()),
        Some(_) => (Tone::Good, "Nothing that the readings show.".into(), String::new()),
        None => {
            let hint = "the option `learn` looks for wrong phases, taps, switch states, impedances and meters";
            let headline = "They were not audited in this run.".into();
            (Tone::Plain, headline, format!("<p>{}</p>\n", sentence(hint)))
        }
    };
    body += &html::bullets(&lines);
    let events: Vec<_> = summary.seen.events.iter().map(|line| sentence(line)).collect();
    if !events.is_empty() {
        let title = format!(
            "Rejected readings, faulty meters and load steps: {}",
            summary.seen.event_count
        );
        body += &html::folded(&title, &html::bullets(&events));
    }
    html::section("records", tone, "Is anything wrong in the records?", &headline, &body)
}

/// What the readers assumed, and the warnings as the command prints them.
pub(super) fn details(summary: &Summary) -> String {
    let lines =
        summary.notes.iter().chain(&summary.failures.first).cloned().chain(summary.overview(true));
    let lines: Vec<_> = lines.map(|line| sentence(&line)).collect();
    if lines.is_empty() {
        return String::new();
    }
    let list = html::folded("Notes on the files and the run", &html::bullets(&lines));
    format!("<section id=\"details\" class=\"card plain\">{list}</section>\n")
}
