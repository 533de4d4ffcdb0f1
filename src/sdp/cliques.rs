//! Finds the principal blocks of `V` that decide whether it can be positive semidefinite.
//!
//! The constraints see only the diagonal of `V` and one entry per link. On a chordal graph, such a partial
//! matrix has a positive semidefinite completion exactly if the block of each maximal clique is positive
//! semidefinite (Grone's theorem). A tree is chordal, with its links as the cliques. Loops are made so by the
//! fill of a minimum-degree elimination.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap},
};

use num_complex::Complex64;

use super::{ConeForm, flows::is_tie};
use crate::{
    error::{Error, Result},
    grid::Grid,
};

/// The most buses in one block. The solver factorises a dense matrix of twice this number's square.
const MOST_BUSES_IN_A_BLOCK: usize = 40;

/// Ratios round a loop that multiply to one do so within rounding, far below any real tap step.
const RATIO_TOLERANCE: f64 = 1e-12;

/// Buses whose block must be positive semidefinite.
pub(super) struct Clique {
    /// In the order in which a shortest spanning tree reaches them.
    pub buses: Vec<usize>,
    /// For each bus but the first, the position of its parent in that tree, and the distance to it.
    pub tree: Vec<(usize, f64)>,
    /// The pairs of positions, the lesser first, that a link or the fill joins.
    pub pairs: Vec<(usize, usize)>,
}

/// The cliques of a grid, in which buses that are tied together count as one.
pub(super) struct Cliques {
    /// For each bus, the one that stands for all that it is tied to.
    pub leader: Vec<usize>,
    /// For each bus, the product of the ratios from its root. `V / level` is the same along a tie.
    pub level: Vec<Complex64>,
    pub cliques: Vec<Clique>,
}

/// For each leader its neighbours, each with a distance: the size of the impedance between them.
type Graph = Vec<BTreeMap<usize, f64>>;

impl Cliques {
    pub fn new(grid: &Grid, form: ConeForm) -> Result<Self> {
        let (network, topology) = (grid.network(), &grid.network().topology);
        let mut this = Self::tie_buses(grid);
        let mut graph: Graph = vec![BTreeMap::new(); topology.buses()];
        for link in topology.real_links() {
            let [near, far] = [false, true].map(|far| topology.end(link, far));
            if is_tie(network, link) && this.mismatch(grid, link) != Complex64::ZERO {
                let name = |(branch, _): (usize, _)| grid.branches()[branch].to_string();
                return Err(Error::grid(
                    grid.user_branch(link).map_or("a tie".into(), name),
                    "it closes a loop without impedance whose ratios do not cancel",
                ));
            }
            if this.leader[near] != this.leader[far] {
                let distance = (network.coefficients.impedance[link] / this.level[far]).norm()
                    + this.mismatch(grid, link).norm();
                join(&mut graph, [near, far].map(|bus| this.leader[bus]), distance);
            }
        }
        if form != ConeForm::Dense {
            this.cliques = eliminate(graph, |size| check_size(size, form))?;
            return Ok(this);
        }
        for island in &topology.islands {
            let buses: Vec<usize> = island.clone().filter(|&bus| this.leader[bus] == bus).collect();
            check_size(buses.len(), form)?;
            this.cliques.extend((buses.len() > 1).then(|| Clique::new(buses, &graph)));
        }
        Ok(this)
    }

    /// Spreads the levels along a shortest spanning tree, which holds the ties and leaves a loop's mismatch to
    /// its longest link.
    fn tie_buses(grid: &Grid) -> Self {
        let (network, topology) = (grid.network(), &grid.network().topology);
        let mut leader = vec![usize::MAX; topology.buses()];
        let mut level = vec![Complex64::ONE; topology.buses()];
        // The links that leave a bus, by length. Floats that are not negative have the order of their bits.
        let leaving = |bus: usize| {
            let length = |link: usize| network.coefficients.impedance[link].norm().to_bits();
            topology.links_at(bus).map(move |(link, far)| Reverse((length(link), link, far)))
        };
        let mut pending = BinaryHeap::new();
        for root in topology.islands.iter().map(|island| island.start) {
            leader[root] = root;
            pending.extend(leaving(root));
        }
        while let Some(Reverse((_, link, far))) = pending.pop() {
            let (from, to) = (topology.end(link, far), topology.end(link, !far));
            if leader[to] == usize::MAX {
                let ratio = network.coefficients.ratio[link];
                level[to] = if far { level[from] / ratio } else { level[from] * ratio };
                leader[to] = if is_tie(network, link) { leader[from] } else { to };
                pending.extend(leaving(to));
            }
        }
        Self { leader, level, cliques: Vec::new() }
    }

    /// One less the product of the ratios round the loop that a link closes, which drives a current round it.
    pub fn mismatch(&self, grid: &Grid, link: usize) -> Complex64 {
        let network = grid.network();
        let [near, far] = [false, true].map(|far| self.level[network.topology.end(link, far)]);
        let mismatch = 1.0 - network.coefficients.ratio[link] * near / far;
        if mismatch.norm() > RATIO_TOLERANCE { mismatch } else { Complex64::ZERO }
    }
}

fn check_size(buses: usize, form: ConeForm) -> Result<()> {
    let cause = match form {
        _ if buses <= 2 => return Ok(()),
        _ if !cfg!(feature = "psd") => {
            "enable the `psd` feature, or use Method::Auto or Method::Newton"
        }
        ConeForm::PerLine => "ConeForm::PerLine is exact only without loops; use ConeForm::Auto",
        _ if buses <= MOST_BUSES_IN_A_BLOCK => return Ok(()),
        _ => {
            return Err(Error::unsupported(
                format!("a relaxation with a block of {buses} buses"),
                format!(
                    "the most is {MOST_BUSES_IN_A_BLOCK}; use {}",
                    if form == ConeForm::Dense { "ConeForm::Auto" } else { "Method::Newton" }
                ),
            ));
        }
    };
    Err(Error::unsupported("the relaxation of a meshed grid", cause))
}

fn join(graph: &mut Graph, [one, other]: [usize; 2], distance: f64) {
    for (from, to) in [(one, other), (other, one)] {
        let known = graph[from].entry(to).or_insert(distance);
        *known = known.min(distance);
    }
}

/// The maximal cliques of the graph with its fill.
fn eliminate(mut graph: Graph, check: impl Fn(usize) -> Result<()>) -> Result<Vec<Clique>> {
    let mut cliques: Vec<Clique> = Vec::new();
    let mut member_of = vec![Vec::new(); graph.len()];
    let mut by_degree: BinaryHeap<_> =
        graph.iter().enumerate().map(|(bus, around)| Reverse((around.len(), bus))).collect();
    while let Some(Reverse((degree, bus))) = by_degree.pop() {
        if degree == 0 || degree != graph[bus].len() {
            continue;
        }
        check(degree + 1)?;
        let around: Vec<(usize, f64)> = graph[bus].iter().map(|(&to, &far)| (to, far)).collect();
        for (k, &(one, first_leg)) in around.iter().enumerate() {
            for &(other, second_leg) in &around[..k] {
                join(&mut graph, [one, other], first_leg + second_leg);
            }
        }
        let buses: Vec<usize> = around.iter().map(|&(to, _)| to).chain([bus]).collect();
        let covers =
            |&earlier: &usize| buses.iter().all(|bus| cliques[earlier].buses.contains(bus));
        if !member_of[bus].iter().any(covers) {
            buses.iter().for_each(|&bus| member_of[bus].push(cliques.len()));
            cliques.push(Clique::new(buses, &graph));
        }
        graph[bus].clear();
        for (to, _) in around {
            graph[to].remove(&bus);
            by_degree.push(Reverse((graph[to].len(), to)));
        }
    }
    Ok(cliques)
}

impl Clique {
    /// Orders connected buses by Prim's algorithm.
    fn new(mut buses: Vec<usize>, graph: &Graph) -> Self {
        let (mut tree, mut pairs) = (Vec::new(), Vec::new());
        for next in 1..buses.len() {
            let (distance, parent, child) = (0..next)
                .flat_map(|parent| (next..buses.len()).map(move |child| (parent, child)))
                .filter_map(|(parent, child)| {
                    Some((*graph[buses[parent]].get(&buses[child])?, parent, child))
                })
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .expect("the buses of a clique are connected");
            buses.swap(next, child);
            tree.push((parent, distance));
            let joined = (0..next).filter(|&other| graph[buses[next]].contains_key(&buses[other]));
            pairs.extend(joined.map(|other| (other, next)));
        }
        Self { buses, tree, pairs }
    }
}
