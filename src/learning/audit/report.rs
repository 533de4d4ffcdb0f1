//! From the corrections and the fit to the findings that users see.

use std::collections::BTreeSet;

use super::{
    candidate::{Case, subject},
    customers::EXPORTING,
    hypothesis::Change,
    phases::{is_unknown, phased_sites},
    screen::{Verdict, note},
    switches::toggle_subject,
};
use crate::{
    grid::{Grid, Phase},
    learning::{
        Finding, FindingKind, Setting,
        circuit::{Adjustment, Toggle},
        corrections::{Corrections, Note},
        fit::Fit,
        history::{locate, quantile},
        loads::{Guess, SUN, mean},
        posterior::Posterior,
        problem::{Belief, Parameter},
    },
    metering::Site,
};

/// A meter that stays as filed is doubtful if another phase has this probability.
const DOUBTFUL: f64 = 0.1;
/// Beyond this many changes of a switch, they are one finding.
const MOST_CHANGES: usize = 4;
/// Generation is reported from this many sigmas on.
const LEAST_SIGMAS: f64 = 3.0;

/// The buses of a finding, and its phase.
type At = ([Option<usize>; 2], Option<Phase>);

fn finding(
    grid: &Grid,
    kind: FindingKind,
    (buses, phase): At,
    [filed, value]: [Setting; 2],
    note: Option<&Note>,
) -> Finding {
    let [bus, to_bus] = buses.map(|bus| bus.map(|bus| grid.buses()[bus].id.clone()));
    let Note { confidence, effect, rivals } = note.cloned().unwrap_or_default();
    Finding {
        kind,
        bus,
        to_bus,
        phase,
        filed,
        value,
        sigma: None,
        confidence,
        effect,
        since: None,
        rivals,
    }
}

fn figure(
    grid: &Grid,
    kind: FindingKind,
    at: At,
    filed: f64,
    found: Guess,
    note: Option<&Note>,
) -> Finding {
    Finding {
        sigma: Some(found.sigma.abs()),
        ..finding(grid, kind, at, [filed, found.value].map(Setting::Number), note)
    }
}

fn words(filed: impl ToString, value: impl ToString) -> [Setting; 2] {
    [Setting::Text(filed.to_string()), Setting::Text(value.to_string())]
}

fn at_site(grid: &Grid, site: &Site) -> At {
    let (bus, branch) =
        locate(grid, site).map_or((None, None), |(bus, branch)| (Some(bus), branch));
    (
        [
            bus,
            bus.zip(branch)
                .map(|(bus, branch)| grid.branch_buses(branch).iter().sum::<usize>() - bus),
        ],
        site.phase(),
    )
}

fn at_branch(grid: &Grid, branch: usize) -> At {
    (grid.branch_buses(branch).map(Some), None)
}

/// How sure a subject is as it stands, by the last screen.
fn standing(verdict: &Verdict, subject: &String, effect: f64) -> Note {
    let doubts = verdict.doubts.iter().filter(|doubt| doubt.subjects.contains(subject));
    note(doubts.map(|doubt| (&doubt.says, doubt.odds)), f64::NEG_INFINITY, effect)
}

/// Judges what is either there or not by the last screen, which had all other faults corrected.
pub(super) fn revise_notes(corrections: &mut Corrections, verdict: &Verdict) {
    let kinds =
        [FindingKind::Phase, FindingKind::Switch, FindingKind::Capacitor, FindingKind::Clock];
    for (name, own) in &mut corrections.notes {
        if kinds.iter().any(|&kind| name.starts_with(&subject(kind, &""))) {
            let last = standing(verdict, name, own.effect);
            // Phases are picked many at a time, and are only seen sharply once the others are right.
            if last.confidence < own.confidence
                || name.starts_with(&subject(FindingKind::Phase, &""))
            {
                *own = last;
            }
        }
    }
}

/// The findings on the grid and its meters.
pub(super) fn of_records(case: &Case, fit: &Fit, verdict: &Verdict) -> Vec<Finding> {
    [phases(case, verdict), switches(case), meters(case, &fit.belief), branches(case, fit, verdict)]
        .concat()
}

fn phases(case: &Case, verdict: &Verdict) -> Vec<Finding> {
    let (problem, corrections, mut findings) =
        (case.setting.problem, &case.hypothesis.corrections, Vec::new());
    for (site, channels) in phased_sites(case) {
        let (name, order, is_unknown) =
            (subject(FindingKind::Phase, &site), corrections.order(&site), is_unknown(case, &site));
        let own =
            corrections.notes.get(&name).cloned().unwrap_or_else(|| standing(verdict, &name, 0.0));
        let doubts = verdict.doubts.iter().filter(|doubt| doubt.subjects.contains(&name));
        let rival =
            doubts.max_by(|one, other| one.odds.total_cmp(&other.odds)).and_then(
                |doubt| match doubt.change {
                    Change::Phases(_, order) => Some((order, own.confidence * doubt.odds.exp())),
                    _ => None,
                },
            );
        let filed: BTreeSet<Phase> = channels
            .iter()
            .filter_map(|&channel| problem.channels[channel].filed.site.phase())
            .collect();
        for phase in filed {
            let (grid, found) = (&problem.plan.grid, phase.moved(order));
            let at = at_site(grid, &site.clone().on(phase));
            match rival.filter(|&(order, chance)| chance > DOUBTFUL && phase.moved(order) != phase)
            {
                _ if is_unknown => findings.push(finding(
                    grid,
                    FindingKind::Phase,
                    at,
                    words("unknown", found),
                    Some(&own),
                )),
                _ if found != phase => findings.push(finding(
                    grid,
                    FindingKind::Phase,
                    at,
                    words(phase, found),
                    Some(&own),
                )),
                Some((order, confidence)) => {
                    let note = Note { confidence, ..Note::default() };
                    findings.push(finding(
                        grid,
                        FindingKind::DoubtfulPhase,
                        at,
                        words(phase, phase.moved(order)),
                        Some(&note),
                    ));
                }
                None => {}
            }
        }
    }
    findings
}

fn switches(case: &Case) -> Vec<Finding> {
    let (problem, toggled, mut findings) =
        (case.setting.problem, &case.hypothesis.toggled, Vec::new());
    let (grid, told) = (&problem.plan.grid, case.history.read_toggles(&problem.plan.grid));
    for &toggle in
        toggled.iter().flatten().filter(|toggle| !told.contains(toggle)).collect::<BTreeSet<_>>()
    {
        let (kind, at, states) = match toggle {
            Toggle::Shunts(bus) => {
                (FindingKind::Capacitor, ([Some(bus), None], None), ["on", "off"])
            }
            Toggle::Branch(branch) => {
                let states = if grid.branches()[branch].is_closed() {
                    ["closed", "open"]
                } else {
                    ["open", "closed"]
                };
                (FindingKind::Switch, at_branch(grid, branch), states)
            }
        };
        let is_toggled = |t: usize| toggled[t].contains(&toggle);
        let changes: Vec<usize> =
            (0..toggled.len()).filter(|&t| is_toggled(t) != (t > 0 && is_toggled(t - 1))).collect();
        let is_often = changes.len() > MOST_CHANGES;
        for &t in &changes[..if is_often { 1 } else { changes.len() }] {
            let state = if is_often { "switched" } else { states[usize::from(is_toggled(t))] };
            let (label, note) = (
                &case.history.moments[t].label,
                case.hypothesis.corrections.notes.get(&toggle_subject(problem, toggle)),
            );
            let since = (t > 0)
                .then(|| if label.is_empty() { format!("position {t}") } else { label.clone() });
            findings
                .push(Finding { since, ..finding(grid, kind, at, words(states[0], state), note) });
        }
    }
    findings
}

/// The note on a constant that has been found beyond its tolerance.
fn widened<'a>(
    corrections: &'a Corrections,
    belief: &Belief,
    parameter: Parameter,
) -> Option<&'a Note> {
    let name = belief.keys[parameter.free()?].to_string();
    corrections.notes.get(&name).filter(|_| corrections.widened.contains_key(&name))
}

fn meters(case: &Case, belief: &Belief) -> Vec<Finding> {
    let (problem, corrections) = (case.setting.problem, &case.hypothesis.corrections);
    let (grid, mut findings, mut seen) = (&problem.plan.grid, Vec::new(), BTreeSet::new());
    for (channel, meter) in problem.channels.iter().zip(&problem.meters) {
        let (site, whole) = (&channel.filed.site, channel.filed.site.clone().on(None));
        if let Some(note) = widened(corrections, belief, meter.offset) {
            findings.push(figure(
                grid,
                FindingKind::VoltageOffset,
                at_site(grid, site),
                0.0,
                belief.guess(meter.offset),
                Some(note),
            ));
        }
        let name = subject(FindingKind::MeterScale, site);
        if let Some(factor) = corrections
            .scales
            .get(&site.to_string())
            .filter(|_| !channel.filed.quantity.is_voltage() && seen.insert(name.clone()))
        {
            let gain = belief.guess(meter.gain);
            let read = 1.0 / (factor * (1.0 + gain.value));
            findings.push(figure(
                grid,
                FindingKind::MeterScale,
                at_site(grid, site),
                1.0,
                Guess::new(read, read * gain.sigma),
                corrections.notes.get(&name),
            ));
        }
        let name = subject(FindingKind::Clock, &whole);
        if let Some(&late) =
            corrections.clocks.get(&whole.to_string()).filter(|_| seen.insert(name.clone()))
        {
            let seconds = [0.0, f64::from(late) * case.history.interval_s()].map(Setting::Number);
            findings.push(finding(
                grid,
                FindingKind::Clock,
                at_site(grid, &whole),
                seconds,
                corrections.notes.get(&name),
            ));
        }
    }
    findings
}

fn branches(case: &Case, fit: &Fit, verdict: &Verdict) -> Vec<Finding> {
    let (problem, corrections, belief) =
        (case.setting.problem, &case.hypothesis.corrections, &fit.belief);
    let (grid, calibration, mut findings) = (&problem.plan.grid, &problem.calibration, Vec::new());
    let multiple = |parts: &[Parameter], of: f64| {
        let sum = belief.guess_of_sum(parts);
        Guess::new(of * sum.value.exp(), of * sum.value.exp() * sum.sigma)
    };
    if let Some((common, note)) = calibration
        .parts
        .first()
        .and_then(|parts| Some((parts[1], widened(corrections, belief, parts[1])?)))
    {
        findings.push(figure(
            grid,
            FindingKind::Impedance,
            ([None; 2], None),
            1.0,
            multiple(&[common], 1.0),
            Some(note),
        ));
    }
    for (index, (adjustment, parts)) in
        problem.plan.adjustments.iter().zip(&calibration.parts).enumerate()
    {
        let beyond = widened(corrections, belief, parts[0]);
        let (kind, at, filed, found, note) = match *adjustment {
            Adjustment::Impedance(_) => (
                FindingKind::Impedance,
                (calibration.sections[index].ends.map(Some), None),
                1.0,
                multiple(parts, 1.0),
                beyond,
            ),
            Adjustment::NoLoad(branch, admittance) => {
                let (share, kva) =
                    (belief.guess(parts[0]), 1000.0 * grid.base_mva() * admittance.norm());
                (
                    FindingKind::NoLoad,
                    at_branch(grid, branch),
                    0.0,
                    Guess::new(kva * share.value, kva * share.sigma),
                    beyond,
                )
            }
            Adjustment::Ratio(branch, _) => {
                let (filed, key) = (
                    grid.branches()[branch].off_nominal_ratio(),
                    parts[0].free().map(|k| &belief.keys[k]),
                );
                let off_tap =
                    verdict.off_tap.iter().find(|(own, _)| Some(own) == key).map(|found| &found.1);
                (
                    FindingKind::Ratio,
                    at_branch(grid, branch),
                    filed,
                    multiple(parts, filed),
                    off_tap.or(beyond),
                )
            }
        };
        findings.extend(note.map(|note| figure(grid, kind, at, filed, found, Some(note))));
    }
    for tap in calibration
        .taps
        .iter()
        .filter(|tap| corrections.moving.contains(&calibration.branch_names[tap.branch]))
    {
        let note = corrections
            .notes
            .get(&subject(FindingKind::MovingTap, &calibration.branch_names[tap.branch]));
        let spreads = [0.0, fit.tap_spread(tap.process)].map(Setting::Number);
        findings.push(finding(
            grid,
            FindingKind::MovingTap,
            at_branch(grid, tap.branch),
            spreads,
            note,
        ));
    }
    findings
}

/// The findings on what the customers draw.
pub(super) fn of_customers(
    corrections: &Corrections,
    belief: &Belief,
    posterior: &Posterior,
) -> Vec<Finding> {
    let (problem, mut findings) = (&posterior.solved.problem, Vec::new());
    let (grid, base_kva) = (&problem.plan.grid, problem.plan.grid.network().base_kva);
    for (port, (customer, model)) in problem.customers.iter().zip(&problem.load_models).enumerate()
    {
        let powers = || {
            let both = posterior.active_powers.iter().zip(&posterior.power_variances);
            both.map(|(powers, variances)| {
                [f64::from(powers[port]), variances[2 * port].max(0.0).sqrt()]
                    .map(|part| part * base_kva)
            })
        };
        let (kind, found) = if port >= problem.plan.first_unaccounted {
            let sigma = model.size
                * base_kva
                * belief.guess_of_sum(&[model.shape[0], model.common_level]).sigma;
            (
                FindingKind::Unaccounted,
                mean(powers().map(|power| power[0])).map(|mean_kw| Guess::new(mean_kw, sigma)),
            )
        } else if corrections.generating.contains_key(&customer.name) {
            let (sun, size_kw) = (belief.guess(model.shape[SUN]), model.size * base_kva);
            let lowest = |sigmas: f64| {
                quantile(
                    &mut powers().map(|[power, sigma]| power + sigmas * sigma).collect::<Vec<_>>(),
                    EXPORTING.0,
                )
            };
            let found = match problem.loads.profile.exporters.is_empty() {
                true => Guess::new(-lowest(0.0), lowest(1.0) - lowest(0.0)),
                false => Guess::new(-sun.value * size_kw, sun.sigma * size_kw),
            };
            (
                FindingKind::Generation,
                Some(found).filter(|found| {
                    found.value > (LEAST_SIGMAS * found.sigma).max(EXPORTING.1 * size_kw)
                }),
            )
        } else {
            continue;
        };
        let (at, note) = (
            at_site(grid, &Site::from(&customer.place)),
            corrections.notes.get(&subject(kind, &customer.place)),
        );
        findings.extend(found.map(|found| figure(grid, kind, at, 0.0, found, note)));
    }
    findings
}
