//! The states of the switches and shunts that are one operation away from some state.

use std::collections::{BTreeSet, VecDeque};

use crate::{
    grid::{BranchKind, Grid},
    learning::circuit::{Section, Toggle},
};

/// The branches between the ends of one, by the fewest of the others that are closed. All sources count as one bus.
fn path_around(grid: &Grid, is_closed: &[bool], branch: usize) -> Option<Vec<usize>> {
    let sources: Vec<usize> =
        grid.sources().iter().filter_map(|source| grid.bus_index(&source.bus)).collect();
    let ends = |branch: usize| {
        grid.branch_buses(branch).map(|bus| if sources.contains(&bus) { sources[0] } else { bus })
    };
    let mut at_bus = vec![Vec::new(); grid.buses().len()];
    for other in (0..is_closed.len()).filter(|&other| is_closed[other] && other != branch) {
        ends(other).into_iter().for_each(|bus| at_bus[bus].push(other));
    }
    let ([start, mut end], mut reached_by) = (ends(branch), vec![None; at_bus.len()]);
    let mut queue = VecDeque::from([start]);
    while let Some(bus) = queue.pop_front() {
        for &by in &at_bus[bus] {
            let next = ends(by)[0] + ends(by)[1] - bus;
            if next != start && reached_by[next].is_none() {
                reached_by[next] = Some((by, bus));
                queue.push_back(next);
            }
        }
    }
    let mut path = Vec::new();
    while end != start {
        let (by, before) = reached_by[end]?;
        path.push(by);
        end = before;
    }
    Some(path)
}

/// What one operation may toggle without cutting anyone off: an open branch is closed, alone or with another of its
/// loop opened; a switch in a loop is opened; or a bus's shunts are switched.
///
/// A loop opens at its switches, or if none is marked at any line, of which one stands for each section.
pub(super) fn operations(
    grid: &Grid,
    sections: &[Section],
    toggled: &[Toggle],
) -> Vec<Vec<Toggle>> {
    let branches = grid.branches();
    let is_closed: Vec<bool> = (0..branches.len())
        .map(|k| branches[k].is_closed() != toggled.contains(&Toggle::Branch(k)))
        .collect();
    let mut section_of = vec![None; branches.len()];
    for (index, section) in sections.iter().enumerate() {
        section.branches.iter().for_each(|&(branch, _)| section_of[branch] = Some(index));
    }
    let may_open = |branch: usize| branches[branch].is_switch() || !branches[branch].is_closed();
    let mut operations = Vec::new();
    for branch in (0..branches.len()).filter(|&branch| may_open(branch) || !is_closed[branch]) {
        let Some(mut path) = path_around(grid, &is_closed, branch) else { continue };
        operations.push(vec![Toggle::Branch(branch)]);
        if is_closed[branch] {
            continue;
        }
        let is_marked =
            path.iter().any(|&other| branches[other].is_switch() && branches[other].is_closed());
        path.retain(|&other| {
            may_open(other) || !is_marked && branches[other].kind() != BranchKind::Transformer
        });
        // Of a section, the branch that is filed as open is the likeliest.
        path.sort_by_key(|&other| (branches[other].is_closed(), other));
        let mut seen =
            BTreeSet::from_iter(section_of[branch].filter(|_| !branches[branch].is_closed()));
        path.retain(|&other| section_of[other].is_none_or(|section| seen.insert(section)));
        operations.extend(
            path.into_iter().map(|other| vec![Toggle::Branch(branch), Toggle::Branch(other)]),
        );
    }
    let with_shunts: BTreeSet<usize> =
        grid.shunts().iter().filter_map(|shunt| grid.bus_index(&shunt.place.bus)).collect();
    operations.extend(with_shunts.into_iter().map(|bus| vec![Toggle::Shunts(bus)]));
    operations
}
