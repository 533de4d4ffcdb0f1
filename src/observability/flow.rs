//! The most vertex-disjoint paths from unmetered loads to voltage meters, as a maximum flow with its minimum cut.
//!
//! On a tree one pass from the leaves gives the maximum flow, where a general method would need a search for
//! each path or each path length. The search of the residual graph then finds the cut.

use num_traits::Zero;
use petgraph::unionfind::UnionFind;

use super::roles::{Role, Roles};
use crate::grid::{Grid, network::NONE};

/// Everything is in the network's buses.
#[derive(Debug, Clone, Default)]
pub(crate) struct Flow {
    /// Each from an unmetered bus to one with a voltage meter. They may contain joints.
    pub paths: Vec<Vec<usize>>,
    /// One for each set of unmetered buses that compete for too few ways out.
    pub cuts: Vec<Cut>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Cut {
    /// Every path from `behind` to a voltage meter runs through one of these.
    pub through: Vec<usize>,
    pub behind: Vec<usize>,
}

/// For each bus of a balanced, radial grid, the first of the buses that share its voltage through switches.
/// Each such set is one vertex of the criterion's graph, and that of a root is left out of the graph.
pub(crate) fn vertices(grid: &Grid) -> Vec<u32> {
    let network = grid.network();
    let mut vertex: Vec<u32> = Vec::with_capacity(network.topology.buses());
    for bus in 0..network.topology.buses() {
        let parent = network.topology.near[bus];
        let is_tied = parent != NONE && network.coefficients.impedance[bus].is_zero();
        vertex.push(if is_tied { vertex[parent as usize] } else { bus as u32 });
    }
    vertex
}

impl Flow {
    /// The grid must be balanced and radial.
    pub fn maximum(grid: &Grid, roles: &Roles) -> Self {
        let (near, vertex) = (&grid.network().topology.near, vertices(grid));
        let is_inside = |bus: usize| near[vertex[bus] as usize] != NONE;
        // For each vertex, an unmetered bus and a voltage meter that have a free way to it.
        let mut offers = vec![[NONE; 2]; vertex.len()];
        for bus in (0..vertex.len()).rev().filter(|&bus| is_inside(bus)) {
            let own = [roles.role[bus] == Role::Unmetered, roles.has_voltage[bus]];
            for kind in (0..2).filter(|&kind| own[kind]) {
                offers[vertex[bus] as usize][kind] = bus as u32;
            }
        }
        let mut paths = Vec::new();
        for bus in (0..vertex.len()).rev().filter(|&k| vertex[k] as usize == k && is_inside(k)) {
            let [load, meter] = offers[bus];
            if load != NONE && meter != NONE {
                paths.push(way(near, load as usize, meter as usize));
            } else {
                let above = &mut offers[vertex[near[bus] as usize] as usize];
                for (slot, offer) in above.iter_mut().zip([load, meter]) {
                    if *slot == NONE {
                        *slot = offer;
                    }
                }
            }
        }
        paths.reverse();
        let cuts = cuts(grid, roles, &vertex, &paths);
        Self { paths, cuts }
    }
}

/// The buses on the way between two buses of a tree in feeding order.
fn way(parent: &[u32], mut from: usize, mut to: usize) -> Vec<usize> {
    let (mut up, mut down) = (Vec::new(), Vec::new());
    while from != to {
        let (side, end) = if from > to { (&mut up, &mut from) } else { (&mut down, &mut to) };
        side.push(std::mem::replace(end, parent[*end] as usize));
    }
    up.push(from);
    up.extend(down.into_iter().rev());
    up
}

/// Searches the residual graph from the unmetered buses without a path. Each vertex has an entrance (0) and an
/// exit (1), and is in the cut if only its entrance is reached.
fn cuts(grid: &Grid, roles: &Roles, vertex: &[u32], paths: &[Vec<usize>]) -> Vec<Cut> {
    let topology = &grid.network().topology;
    let of = |bus: usize| vertex[bus] as usize;
    let mut has_path = vec![false; vertex.len()];
    paths.iter().for_each(|path| has_path[path[0]] = true);
    let stranded: Vec<usize> = roles.with(Role::Unmetered).filter(|&bus| !has_path[bus]).collect();
    if stranded.is_empty() {
        return Vec::new();
    }
    // For each vertex on a path the one before it, which for the first is itself.
    let mut before = vec![None; vertex.len()];
    for path in paths {
        before[of(path[0])] = Some(of(path[0]));
        for pair in path.windows(2).filter(|pair| of(pair[0]) != of(pair[1])) {
            before[of(pair[1])] = Some(of(pair[0]));
        }
    }
    let mut neighbours = vec![Vec::new(); vertex.len()];
    for bus in (0..vertex.len()).filter(|&bus| of(bus) == bus && !topology.is_root(bus)) {
        let above = of(topology.end(bus, false));
        if !topology.is_root(above) {
            neighbours[bus].push(above);
            neighbours[above].push(bus);
        }
    }

    let mut reached_from = vec![[None; 2]; vertex.len()];
    let mut searches = UnionFind::new(stranded.len());
    let mut pending: Vec<_> = stranded.iter().zip(0..).map(|(&bus, k)| (of(bus), 0, k)).collect();
    while let Some((here, side, search)) = pending.pop() {
        if let Some(earlier) = reached_from[here][side] {
            searches.union(earlier, search);
            continue;
        }
        reached_from[here][side] = Some(search);
        match (side, before[here]) {
            (0, None) => pending.push((here, 1, search)),
            (0, Some(previous)) => {
                pending.extend((previous != here).then_some((previous, 1, search)))
            }
            _ => pending.extend(neighbours[here].iter().chain([&here]).map(|&k| (k, 0, search))),
        }
    }

    let mut cuts = vec![Cut::default(); stranded.len()];
    for bus in 0..vertex.len() {
        let [Some(search), exit] = reached_from[of(bus)] else { continue };
        let cut: &mut Cut = &mut cuts[searches.find_mut(search)];
        cut.through.extend((exit.is_none() && of(bus) == bus).then_some(bus));
        cut.behind.extend((roles.role[bus] == Role::Unmetered).then_some(bus));
    }
    cuts.retain(|cut| !cut.behind.is_empty());
    cuts
}
