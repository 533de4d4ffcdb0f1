//! The spreads that are at hand. Any other takes filtering and smoothing its whole stretch again.

use std::{collections::VecDeque, sync::Arc};

use super::spread::Spread;
use crate::error::Result;

/// So many of those last asked for outlive their stretch, for callers who go to and fro among a few snapshots.
const RECENT: usize = 6;

pub(super) struct Held {
    /// The first snapshot of one stretch, and its spreads.
    first: usize,
    stretch: Vec<Arc<Spread>>,
    recent: VecDeque<(usize, Arc<Spread>)>,
}

impl Held {
    /// With the spreads of the first stretch.
    pub fn new(spreads: Vec<Spread>) -> Self {
        Self {
            first: 0,
            stretch: spreads.into_iter().map(Arc::new).collect(),
            recent: VecDeque::new(),
        }
    }

    /// The spread of a snapshot. `find` gives those of its stretch, which starts at `first`.
    pub fn get(
        &mut self,
        t: usize,
        first: usize,
        find: impl FnOnce() -> Result<Vec<Spread>>,
    ) -> Result<Arc<Spread>> {
        if let Some((_, spread)) = self.recent.iter().find(|(own, _)| *own == t) {
            return Ok(spread.clone());
        }
        if self.first != first || self.stretch.is_empty() {
            self.stretch.clear();
            (self.first, self.stretch) = (first, find()?.into_iter().map(Arc::new).collect());
        }
        let spread = self.stretch[t - first].clone();
        self.recent.truncate(RECENT - 1);
        self.recent.push_front((t, spread.clone()));
        Ok(spread)
    }
}
