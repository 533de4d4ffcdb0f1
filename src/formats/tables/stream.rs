//! A long table of readings, read piece by piece.

use rustc_hash::FxHashMap;

use super::{
    Dialect,
    readings::{FORMAT, LongTables, find_table},
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    metering::{Site, Snapshot},
};

/// How much text is gathered before it is read: some twenty thousand rows.
const BATCH_BYTES: usize = 1 << 20;

/// The most text that is held while it gives no snapshot, because it leaves something open.
const MOST_HELD_BYTES: usize = 1 << 27;

/// A batch needs this many snapshots to show the time between a sensor's rows, which sets their alignment.
const LEAST_SNAPSHOTS: usize = 8;

/// The last snapshots of a batch are read again with the next, since rows of theirs may follow.
const KEPT_SNAPSHOTS: usize = 2;

/// No batch starts this close to a change of the clocks, where only the rows before show what a time means.
const NEAR_CHANGE_S: i64 = 2 * 3600;

/// Reads a table of [readings](super::read_readings) in time order from chunks of bytes, in memory that does
/// not grow with its length.
///
/// ```
/// use feederscope::formats::{Dialect, ReadingStream};
///
/// let csv = b"time,bus,quantity,value,sigma\n10:00,822,p_kw,5,1\n10:15,822,p_kw,6,1\n";
/// let (mut stream, mut snapshots) = (ReadingStream::new(Dialect::new()), Vec::new());
/// for chunk in csv.chunks(16) {
///     snapshots.extend(stream.push(chunk)?);
/// }
/// snapshots.extend(stream.finish()?);
/// assert_eq!(snapshots.len(), 2);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct ReadingStream {
    /// It gains what the batches show of the decimal mark and the order of day and month.
    dialect: Dialect,
    grid: Option<Grid>,
    /// The bytes that are not yet in `text`.
    unread: Vec<u8>,
    /// The file up to its header, and then the rows that are not yet handed out.
    text: String,
    /// The lines between those two.
    skipped_lines: usize,
    /// How many bytes are to be held when the next batch is read.
    due_bytes: usize,
    /// The time of the last snapshot that was handed out.
    latest_s: f64,
    chosen_phases: FxHashMap<Site, Site>,
}

fn unsupported(cause: impl ToString) -> Error {
    Error::unsupported("reading this table piece by piece", cause)
}

fn out_of_order(line: Option<u32>) -> Error {
    unsupported(format!(
        "its rows are not in time order near line {}; read it whole",
        line.unwrap_or(1)
    ))
}

fn lines(snapshots: &[Snapshot]) -> impl Iterator<Item = u32> {
    snapshots.iter().flat_map(|snapshot| &snapshot.readings).filter_map(|reading| reading.row)
}

impl ReadingStream {
    /// A stream at the start of a file.
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            grid: None,
            unread: Vec::new(),
            text: String::new(),
            skipped_lines: 0,
            due_bytes: BATCH_BYTES,
            latest_s: f64::NEG_INFINITY,
            chosen_phases: FxHashMap::default(),
        }
    }

    /// Accepts phases that are not known, as [`Dialect::read_readings_for`] does.
    #[must_use]
    pub fn for_grid(mut self, grid: &Grid) -> Self {
        self.grid = Some(grid.clone());
        self
    }

    /// Takes the next bytes, which may end anywhere, and returns the snapshots that are now complete.
    ///
    /// # Errors
    /// Those of [`read_readings`](super::read_readings), perhaps only in a later call. [`Error::Unsupported`]
    /// if the file must be read whole: it is not in time order, its times are names, or it is a workbook or
    /// in UTF-16 or UTF-32. Snapshots that were handed out before that may lack readings.
    pub fn push(&mut self, chunk: &[u8]) -> Result<Vec<Snapshot>> {
        self.unread.extend_from_slice(chunk);
        let held = self.text.len() + self.unread.len();
        if held < self.due_bytes {
            return Ok(Vec::new());
        }
        if self.text.is_empty()
            && (self.unread.starts_with(b"PK") || self.unread[..BATCH_BYTES / 2].contains(&0))
        {
            return Err(unsupported(
                "it is a workbook, or text in UTF-16 or UTF-32; read it whole",
            ));
        }
        // A carriage return at the very end may be half of a line end.
        let last_end = |end: u8| {
            self.unread[..self.unread.len().saturating_sub(1)].iter().rposition(|&byte| byte == end)
        };
        self.decode(last_end(b'\n').or_else(|| last_end(b'\r')).map_or(0, |at| at + 1))?;
        // A fault may be one that further rows settle, such as the order of day and month.
        let snapshots = match self.batch(false) {
            Err(error) if held >= MOST_HELD_BYTES || matches!(error, Error::Unsupported { .. }) => {
                return Err(error);
            }
            Ok(none) if none.is_empty() && held >= MOST_HELD_BYTES => {
                return Err(unsupported("128 MiB of it hold too few snapshots; read it whole"));
            }
            result => result.unwrap_or_default(),
        };
        self.due_bytes =
            (2 * (self.text.len() + self.unread.len())).clamp(BATCH_BYTES, MOST_HELD_BYTES);
        Ok(snapshots)
    }

    /// Returns the remaining snapshots, at the end of the file.
    ///
    /// # Errors
    /// Those of [`push`](Self::push).
    pub fn finish(mut self) -> Result<Vec<Snapshot>> {
        if self.text.is_empty() {
            return match &self.grid {
                Some(grid) => {
                    Ok(self.dialect.read_readings_for(grid, [("", &self.unread)])?.snapshots)
                }
                None => self.dialect.read_readings(&self.unread),
            };
        }
        self.decode(self.unread.len())?;
        self.batch(true)
    }

    fn decode(&mut self, bytes: usize) -> Result<()> {
        self.text += &self.dialect.decode(&self.unread[..bytes], FORMAT)?;
        self.unread.drain(..bytes);
        Ok(())
    }

    /// Reads the text, and takes the snapshots out of it that no later row can add to.
    fn batch(&mut self, is_last: bool) -> Result<Vec<Snapshot>> {
        let mut table = find_table(&self.text, FORMAT)?;
        table.skipped_lines = self.skipped_lines;
        let mut long = LongTables::new(&self.dialect, self.grid.as_ref())?;
        let mark = long.add(&table, self.dialect.decimal_mark)?;
        let (rows, times) = long.finish()?;
        let (order, lacks_order) = (times.date_order, times.lacks_date_order);
        if !(times.has_times || is_last) {
            return Err(unsupported("its times are names; read it whole"));
        }
        let mut snapshots = rows.into_snapshots(times, &mut self.chosen_phases)?.snapshots;
        if snapshots[0].time_s.is_some_and(|time_s| time_s <= self.latest_s) {
            return Err(out_of_order(lines(&snapshots[..1]).max()));
        }
        if is_last {
            return Ok(snapshots);
        }
        if lacks_order || snapshots.len() < LEAST_SNAPSHOTS {
            return Ok(Vec::new());
        }

        let zone = self.dialect.zone()?;
        let is_steady = |snapshot: &Snapshot| {
            let offset = |shift_s: i64| {
                let time =
                    jiff::Timestamp::from_second((snapshot.time_s? as i64).saturating_add(shift_s));
                Some(zone.as_ref()?.to_offset(time.ok()?))
            };
            offset(-NEAR_CHANGE_S) == offset(NEAR_CHANGE_S)
        };
        let cut = (1..=snapshots.len() - KEPT_SNAPSHOTS).rfind(|&cut| is_steady(&snapshots[cut]));
        let Some(cut) = cut else { return Ok(Vec::new()) };
        let first_kept = lines(&snapshots[cut..]).min().unwrap_or(0);
        if lines(&snapshots[..cut]).any(|line| line > first_kept) {
            return Err(out_of_order(Some(first_kept)));
        }
        snapshots.truncate(cut);

        // The rows may start with the second half of the header's line end.
        let body = table.body
            + usize::from(
                self.text[table.body..].starts_with('\n')
                    && self.text[..table.body].ends_with('\r'),
            );
        let done =
            first_kept as usize - 1 - self.skipped_lines - self.text[..body].matches('\n').count();
        let length: usize = self.text[body..].split_inclusive('\n').take(done).map(str::len).sum();
        self.text.drain(body..body + length);
        self.skipped_lines += done;
        self.latest_s = snapshots[cut - 1].time_s.unwrap_or(self.latest_s);
        (self.dialect.decimal_mark, self.dialect.date_order) = (mark, order);
        Ok(snapshots)
    }
}
