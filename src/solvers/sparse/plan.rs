//! The order of elimination, and the dense fronts that it leads to. It depends on the pattern alone.

use faer::{
    dyn_stack::{MemBuffer, MemStack},
    sparse::{SymbolicSparseColMatRef, linalg::amd},
};

use crate::{grid::network::NONE, jacobian::system::System};

/// A front joins its parent if that makes it at most this much wider, which saves copying large ones.
const MERGE_GROWTH: f64 = 1.15;

/// Lists of indices, one after the other.
#[derive(Debug, Clone, Default)]
pub(super) struct Lists {
    starts: Vec<usize>,
    items: Vec<u32>,
}

impl Lists {
    fn empty() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }

    /// Groups `(list, item)` pairs into `lists` lists, keeping their order.
    pub fn group(lists: usize, pairs: impl Iterator<Item = (u32, u32)> + Clone) -> Self {
        let mut starts = vec![0; lists + 2];
        pairs.clone().for_each(|(list, _)| starts[list as usize + 2] += 1);
        (2..starts.len()).for_each(|list| starts[list] += starts[list - 1]);
        let mut items = vec![0; starts[lists + 1]];
        for (list, item) in pairs {
            items[starts[list as usize + 1]] = item;
            starts[list as usize + 1] += 1;
        }
        starts.pop();
        Self { starts, items }
    }

    fn end_list(&mut self) {
        self.starts.push(self.items.len());
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline]
    pub fn get(&self, list: usize) -> &[u32] {
        &self.items[self.starts[list]..self.starts[list + 1]]
    }
}

/// The fronts, children before parents. It counts in complex unknowns, which are pairs of columns.
#[derive(Debug, Clone, Default)]
pub(crate) struct Plan {
    /// The unknowns that each front is to eliminate.
    pub(super) pivots: Lists,
    /// The other unknowns of each front, in the order in which they will be eliminated.
    pub(super) separators: Lists,
    pub(super) rows: Lists,
    pub(super) children: Lists,
    /// For each unknown its front, or `NONE` if it is not one of this problem.
    pub(super) front_of: Vec<u32>,
    /// A count in proportion to the operations of one factorisation.
    work: f64,
}

impl Plan {
    /// Plans for the rows of `system`.
    ///
    /// `block_of` gives each unknown a block, or `NONE`; a block is eliminated as one. The rows of `together`
    /// are no equations, but sets of unknowns that must meet in some front. `also_try` may give each block's
    /// place in an order of the caller's own, which is used if it costs less.
    pub fn new(
        system: &System,
        together: &System,
        (block_of, blocks): (&[u32], usize),
        also_try: Option<Vec<u32>>,
    ) -> Self {
        let patterns = || {
            (0..system.rows())
                .map(|k| system.row(k))
                .chain((0..together.rows()).map(|k| together.row(k)))
        };
        let mut unknowns = Lists::empty();
        let mut seen = vec![NONE; block_of.len()];
        for (row, entries) in patterns().enumerate() {
            let fresh = |unknown: &u32| {
                std::mem::replace(&mut seen[*unknown as usize], row as u32) != row as u32
            };
            unknowns.items.extend(entries.iter().map(|entry| entry.0 / 2).filter(fresh));
            unknowns.end_list();
        }
        let in_order =
            |rank: &[u32], budget| Self::in_order(&unknowns, system.rows(), block_of, rank, budget);
        let given = also_try.and_then(|rank| in_order(&rank, f64::INFINITY));
        let budget = given.as_ref().map_or(f64::INFINITY, |plan| plan.work);
        in_order(&minimum_degree(&unknowns, block_of, blocks), budget).or(given).unwrap_or_default()
    }

    /// The plan for one order, unless its work exceeds the budget. `unknowns` lists those of each row, of which
    /// the first `equations` count.
    fn in_order(
        unknowns: &Lists,
        equations: usize,
        block_of: &[u32],
        rank: &[u32],
        budget: f64,
    ) -> Option<Self> {
        let blocks = rank.len();
        let rank_of = |unknown: u32| rank[block_of[unknown as usize] as usize];
        let row_rank: Vec<u32> = (0..unknowns.len())
            .map(|row| unknowns.get(row).iter().map(|&u| rank_of(u)).min().unwrap_or(NONE))
            .collect();
        let placed = |count: usize| {
            row_rank[..count].iter().copied().zip(0..).filter(|&(rank, _)| rank != NONE)
        };
        let used =
            || (0..block_of.len() as u32).filter(|&unknown| block_of[unknown as usize] != NONE);
        let members = Lists::group(blocks, used().map(|unknown| (rank_of(unknown), unknown)));
        let block_rows = Lists::group(blocks, placed(row_rank.len()));

        // One front per block at first. A front that is merged into its parent gives up its separator.
        let mut separators: Vec<Vec<u32>> = vec![Vec::new(); blocks];
        let (mut parent, mut first_child, mut sibling) =
            (vec![NONE; blocks], vec![NONE; blocks], vec![NONE; blocks]);
        let (mut pivots, mut widest, mut merged) =
            (vec![0; blocks], vec![0; blocks], vec![false; blocks]);
        let (mut seen, mut work) = (vec![NONE; block_of.len()], 0.0);
        for block in 0..blocks {
            let present = |child: &u32| *child != NONE;
            let children = || {
                std::iter::successors(Some(first_child[block]).filter(present), |&c| {
                    Some(sibling[c as usize]).filter(present)
                })
            };
            members.get(block).iter().for_each(|&unknown| seen[unknown as usize] = block as u32);
            let sources = (children().map(|child| &separators[child as usize][..]))
                .chain(block_rows.get(block).iter().map(|&row| unknowns.get(row as usize)));
            let fresh = |unknown: &u32| {
                std::mem::replace(&mut seen[*unknown as usize], block as u32) != block as u32
            };
            let mut separator: Vec<u32> = sources.flatten().copied().filter(fresh).collect();
            separator.sort_by_key(|&unknown| (rank_of(unknown), unknown));

            pivots[block] = members.get(block).len();
            widest[block] = pivots[block] + separator.len();
            work += (pivots[block] * widest[block] * widest[block]) as f64;
            if work > budget {
                return None;
            }
            if let Some(child) =
                children().map(|child| child as usize).max_by_key(|&child| separators[child].len())
            {
                let needed = widest[block].max(widest[child]);
                if (pivots[child] + widest[block]) as f64 <= MERGE_GROWTH * needed as f64 {
                    (merged[child], widest[block]) = (true, needed);
                    pivots[block] += pivots[child];
                    separators[child] = Vec::new();
                }
            }
            if let Some(&next) = separator.first() {
                parent[block] = rank_of(next);
                sibling[block] =
                    std::mem::replace(&mut first_child[rank_of(next) as usize], block as u32);
            }
            separators[block] = separator;
        }

        let mut plan = Self { separators: Lists::empty(), work, ..Self::default() };
        let mut front = vec![NONE; blocks];
        for block in (0..blocks).filter(|&block| !merged[block]) {
            front[block] = plan.separators.len() as u32;
            plan.separators.items.extend(&separators[block]);
            plan.separators.end_list();
        }
        for block in (0..blocks).rev().filter(|&block| merged[block]) {
            front[block] = front[parent[block] as usize];
        }
        let fronts = plan.separators.len();
        plan.pivots = Lists::group(
            fronts,
            members.items.iter().map(|&unknown| (front[rank_of(unknown) as usize], unknown)),
        );
        plan.rows =
            Lists::group(fronts, placed(equations).map(|(rank, row)| (front[rank as usize], row)));
        let with_parent = (0..blocks).filter(|&block| !merged[block] && parent[block] != NONE);
        plan.children = Lists::group(
            fronts,
            with_parent.map(|block| (front[parent[block] as usize], front[block])),
        );
        plan.front_of = vec![NONE; block_of.len()];
        used()
            .for_each(|unknown| plan.front_of[unknown as usize] = front[rank_of(unknown) as usize]);
        Some(plan)
    }

    pub(super) fn fronts(&self) -> usize {
        self.separators.len()
    }

    /// The first front that holds any of the columns, and so all of them if they meet anywhere.
    pub(super) fn first_front(&self, entries: &[(u32, f64)]) -> u32 {
        entries.iter().map(|entry| self.front_of[entry.0 as usize / 2]).min().unwrap_or(NONE)
    }
}

/// Each block's place in an approximate minimum degree order.
fn minimum_degree(rows: &Lists, block_of: &[u32], blocks: usize) -> Vec<u32> {
    let mut cliques = Lists::empty();
    let mut clique = Vec::new();
    for row in 0..rows.len() {
        clique.clear();
        clique.extend(rows.get(row).iter().map(|&unknown| block_of[unknown as usize]));
        clique.sort_unstable();
        clique.dedup();
        // Rows come in runs over the same blocks, such as the two parts of a law.
        let repeats =
            (1..=cliques.len().min(2)).any(|back| cliques.get(cliques.len() - back) == clique);
        if clique.len() > 1 && !repeats {
            cliques.items.extend(&clique);
            cliques.end_list();
        }
    }
    let pairs =
        (0..cliques.len()).flat_map(|k| cliques.get(k).iter().map(move |&block| (block, k as u32)));
    let touching = Lists::group(blocks, pairs);
    let (mut starts, mut neighbours, mut seen) =
        (vec![0_usize], Vec::new(), vec![usize::MAX; blocks]);
    for block in 0..blocks {
        let others = touching
            .get(block)
            .iter()
            .flat_map(|&k| cliques.get(k as usize))
            .map(|&other| other as usize);
        neighbours.extend(
            others.filter(|&other| {
                other < block && std::mem::replace(&mut seen[other], block) != block
            }),
        );
        neighbours[starts[block]..].sort_unstable();
        starts.push(neighbours.len());
    }

    let graph = SymbolicSparseColMatRef::new_checked(blocks, blocks, &starts, None, &neighbours);
    let (mut order, mut rank) = (vec![0_usize; blocks], vec![0_usize; blocks]);
    let mut memory = MemBuffer::new(amd::order_scratch::<usize>(blocks, neighbours.len()));
    match amd::order(
        &mut order,
        &mut rank,
        graph,
        amd::Control::default(),
        MemStack::new(&mut memory),
    ) {
        Ok(_) => rank.into_iter().map(|rank| rank as u32).collect(),
        // Any order is correct, and blocks are numbered from the roots outward.
        Err(_) => (0..blocks as u32).rev().collect(),
    }
}
