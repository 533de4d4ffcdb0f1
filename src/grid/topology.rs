//! Puts the energised buses in feeding order, by a breadth-first search from the sources.

use super::network::{NONE, Topology};

/// The most children that a bus keeps. Further ones hang from joints, which are buses tied to it without
/// impedance, because elimination costs the cube of this number and a busbar may have thousands.
const MOST_CHILDREN: usize = 8;

/// A branch as the search sees it: its buses, with `NONE` for an open end.
pub(super) type Ends = [u32; 2];

/// The topology, and how it maps to the user's buses and branches.
pub(super) struct Ordered {
    pub topology: Topology,
    /// For each of the user's buses its position, or `NONE` if it is de-energised.
    pub position: Vec<u32>,
    /// For each position the user's bus, or `NONE` for a joint or an open end.
    pub user_bus: Vec<u32>,
    /// For each link the user's branch (or `NONE`), and whether its `to` end is the near one.
    pub user_branch: Vec<(u32, bool)>,
}

/// The branches at each of the user's buses.
#[derive(Debug, Clone, Default)]
pub(super) struct Incidence {
    start: Vec<u32>,
    /// `(2·branch + end, the bus at the other end)`.
    entries: Vec<(u32, u32)>,
}

impl Incidence {
    pub fn new(buses: usize, branches: &[Ends]) -> Self {
        let mut start = vec![0_u32; buses + 2];
        for &bus in branches.iter().flatten().filter(|&&bus| bus != NONE) {
            start[bus as usize + 2] += 1;
        }
        for bus in 2..start.len() {
            start[bus] += start[bus - 1];
        }
        let mut entries = vec![(0, 0); start[buses + 1] as usize];
        for (branch, ends) in branches.iter().enumerate() {
            for end in (0..2).filter(|&end| ends[end] != NONE) {
                let next = &mut start[ends[end] as usize + 1];
                entries[*next as usize] = ((2 * branch + end) as u32, ends[1 - end]);
                *next += 1;
            }
        }
        Self { start, entries }
    }

    /// `(branch, the end that is at the bus, the bus at the other end)` for each branch at a bus.
    #[inline]
    pub fn at(&self, bus: usize) -> impl ExactSizeIterator<Item = (usize, usize, u32)> + '_ {
        let entries = &self.entries[self.start[bus] as usize..self.start[bus + 1] as usize];
        entries.iter().map(|&(code, other)| (code as usize / 2, code as usize % 2, other))
    }
}

/// A bus that has been reached, and waits for its position.
#[derive(Clone, Copy)]
struct Child {
    bus: u32,
    branch: u32,
    reversed: bool,
}

/// Orders the buses that `roots` reach through the closed ends in `branches`.
pub(super) fn order(
    buses: usize,
    branches: &[Ends],
    roots: impl Iterator<Item = usize>,
) -> Ordered {
    const CLAIMED: u32 = NONE - 1;
    let incidence = Incidence::new(buses, branches);
    let mut out = Ordered {
        topology: Topology {
            near: Vec::with_capacity(buses),
            children: Vec::with_capacity(buses),
            ..Topology::default()
        },
        position: vec![NONE; buses],
        user_bus: Vec::with_capacity(buses),
        user_branch: Vec::with_capacity(buses),
    };
    let mut used = vec![false; branches.len()];
    let mut closing_loops = Vec::new();
    let mut children: Vec<Child> = Vec::new();
    // The children that joints have yet to adopt, in the order in which the search will meet those joints.
    let mut waiting = std::collections::VecDeque::<(usize, Vec<Child>)>::new();

    for root in roots {
        if out.position[root] != NONE {
            continue;
        }
        let first = out.user_bus.len();
        out.push(NONE, Child { bus: root as u32, branch: NONE, reversed: false });
        let mut current = first;
        while current < out.user_bus.len() {
            let bus = out.user_bus[current];
            children.clear();
            if bus != NONE {
                for (branch, end, other) in incidence.at(bus as usize) {
                    if std::mem::replace(&mut used[branch], true) {
                        continue;
                    }
                    if other != NONE {
                        if out.position[other as usize] != NONE {
                            closing_loops.push(branch);
                            continue;
                        }
                        out.position[other as usize] = CLAIMED;
                    }
                    children.push(Child { bus: other, branch: branch as u32, reversed: end == 1 });
                }
            } else if waiting.front().is_some_and(|(joint, _)| *joint == current) {
                children = waiting.pop_front().map(|(_, adopted)| adopted).unwrap_or_default();
            }

            let start = out.user_bus.len() as u32;
            if children.len() <= MOST_CHILDREN {
                children.iter().for_each(|&child| out.push(current as u32, child));
            } else {
                for share in children.chunks(children.len().div_ceil(MOST_CHILDREN / 2)) {
                    waiting.push_back((out.user_bus.len(), share.to_vec()));
                    out.push(current as u32, Child { bus: NONE, branch: NONE, reversed: false });
                }
            }
            out.topology.children.push([start, out.user_bus.len() as u32]);
            current += 1;
        }
        out.topology.islands.push(first..current);
    }

    out.topology.far = (0..out.user_bus.len() as u32).collect();
    for branch in closing_loops {
        let link = out.topology.near.len() as u32;
        let [near, far] = branches[branch].map(|bus| out.position[bus as usize]);
        out.topology.near.push(near);
        out.topology.far.push(far);
        out.topology.loop_ends.extend([(near, link), (far, link)]);
        out.user_branch.push((branch as u32, false));
    }
    out.topology.loop_ends.sort_unstable();
    out
}

impl Ordered {
    #[inline]
    fn push(&mut self, parent: u32, child: Child) {
        if child.bus != NONE {
            self.position[child.bus as usize] = self.user_bus.len() as u32;
        }
        self.user_bus.push(child.bus);
        self.user_branch.push((child.branch, child.reversed));
        self.topology.near.push(parent);
    }
}
