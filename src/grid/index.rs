//! Finding an element's position from its id.

use rustc_hash::FxHashMap;

use super::network::NONE;
use crate::id::Id;

/// A map from ids to positions. Most grids number their elements densely, and then it is a plain table.
#[derive(Debug, Clone)]
pub(super) enum IdIndex {
    Table { first: i64, positions: Vec<u32> },
    Map(FxHashMap<Id, u32>),
}

impl IdIndex {
    /// Indexes `(position, id)` pairs, or returns the first id that comes twice.
    pub fn new<'a>(ids: impl Iterator<Item = (usize, &'a Id)> + Clone) -> Result<Self, &'a Id> {
        let range =
            ids.clone().try_fold((i64::MAX, i64::MIN, 0_u64), |(low, high, count), (_, id)| {
                id.as_number().map(|number| (low.min(number), high.max(number), count + 1))
            });
        match range {
            Some((first, last, count)) if count > 0 && last.abs_diff(first) < 8 * count + 1024 => {
                let mut positions = vec![NONE; last.abs_diff(first) as usize + 1];
                for (position, id) in ids {
                    let slot = &mut positions
                        [id.as_number().map_or(0, |number| number.abs_diff(first)) as usize];
                    if std::mem::replace(slot, position as u32) != NONE {
                        return Err(id);
                    }
                }
                Ok(Self::Table { first, positions })
            }
            _ => {
                let mut map = FxHashMap::default();
                map.reserve(ids.size_hint().0);
                for (position, id) in ids {
                    if map.insert(id.clone(), position as u32).is_some() {
                        return Err(id);
                    }
                }
                Ok(Self::Map(map))
            }
        }
    }

    #[inline]
    pub fn get(&self, id: &Id) -> Option<usize> {
        match self {
            Self::Table { first, positions } => {
                let offset = usize::try_from(id.as_number()?.checked_sub(*first)?).ok()?;
                positions
                    .get(offset)
                    .filter(|&&position| position != NONE)
                    .map(|&position| position as usize)
            }
            Self::Map(map) => map.get(id).map(|&position| position as usize),
        }
    }
}
