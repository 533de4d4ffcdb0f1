//! A table of readings that is too long to hold.

use std::{
    fmt,
    io::{self, Read},
};

use rustc_hash::FxHashSet;

use super::{
    error::{Result, StudyError, in_file, unreadable},
    grid_file::GridFile,
    input::{Input, ReadOptions, has_phases},
};
use crate::{
    error::Error,
    formats::{self, MeterExport, ReadingStream},
    grid::Grid,
    metering::Snapshot,
};

/// What is read at a time, and what a file's kind is told from.
const CHUNK_BYTES: u64 = 1 << 18;

type Open<'a> = Box<dyn Fn() -> io::Result<Box<dyn Read + 'a>> + 'a>;

/// A table of readings that [`Study::run_streamed`](super::Study::run_streamed) solves in memory that does not grow
/// with its length.
///
/// It is read twice: once to check it and to find its sensors, and once to solve it. So a fault in its last line
/// is reported before any result, and the results are those of the same table as an [`Input`].
pub struct StreamedInput<'a> {
    name: String,
    open: Open<'a>,
    reader: ReadingStream,
    /// The grid and the notes, with one snapshot that has each sensor's first reading.
    pub(super) outline: Input,
    pub(super) length: usize,
}

impl<'a> StreamedInput<'a> {
    /// Reads through a file once. `open` supplies it from its start, each time that it is called.
    ///
    /// There is no result for a file that must be [read whole](Input::read): a meter export, a workbook, a
    /// power-grid-model batch, or a table that is not in order of time.
    ///
    /// # Errors
    /// Those of `open` and of the readers, after the file's name.
    pub fn scan<R: Read + 'a>(
        file: &GridFile,
        name: &str,
        open: impl Fn() -> io::Result<R> + 'a,
        options: &ReadOptions,
    ) -> Result<Option<Self>> {
        let start = open().and_then(|mut source| chunk(&mut source)).map_err(unreadable(name))?;
        let lines =
            start.iter().rposition(|&byte| byte == b'\n').map_or(&start[..], |end| &start[..end]);
        if options.describes_export() || formats::is_pgm(lines) || MeterExport::recognises(lines) {
            return Ok(None);
        }
        let mut grid = file.any_grid(options.three_phase)?;
        let mut stream = Self {
            name: name.into(),
            open: Box::new(move || Ok(Box::new(open()?))),
            reader: ReadingStream::new(options.dialect.clone()).for_grid(&grid),
            outline: Input::new(&grid, Vec::new()),
            length: 0,
        };
        let (mut length, mut sensors, mut firsts) = (0, FxHashSet::default(), Vec::new());
        let scanned = stream.each_batch(|snapshots| {
            length += snapshots.len();
            let readings = snapshots.into_iter().flat_map(|snapshot| snapshot.readings);
            firsts.extend(
                readings.filter(|one| !one.is_absent() && sensors.insert(one.sensor.clone())),
            );
            Ok(())
        });
        if let Err(StudyError::InFile { cause: Error::Unsupported { .. }, .. }) = scanned {
            return Ok(None);
        }
        scanned?;
        let firsts = vec![Snapshot::new(firsts)];
        if has_phases(&firsts) && !grid.is_three_phase() {
            grid = file.grid(true)?;
            stream.reader = stream.reader.for_grid(&grid);
        }
        stream.outline = Input::beside(file, grid, firsts, options.three_phase, Vec::new());
        stream.length = length;
        Ok(Some(stream))
    }

    /// The grid, which is in three phases if a reading has one.
    pub fn grid(&self) -> &Grid {
        &self.outline.series[0].grid
    }

    /// What the readers passed over or assumed.
    pub fn notes(&self) -> &[String] {
        self.outline.notes()
    }

    /// Hands over all snapshots, some at a time.
    pub(super) fn each_batch(
        &self,
        mut each: impl FnMut(Vec<Snapshot>) -> Result<()>,
    ) -> Result<()> {
        let mut source = (self.open)().map_err(unreadable(&self.name))?;
        let mut reader = self.reader.clone();
        loop {
            let bytes = chunk(&mut source).map_err(unreadable(&self.name))?;
            if bytes.is_empty() {
                return each(reader.finish().map_err(in_file(&self.name))?);
            }
            each(reader.push(&bytes).map_err(in_file(&self.name))?)?;
        }
    }
}

fn chunk(source: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(CHUNK_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl fmt::Debug for StreamedInput<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamedInput").field("name", &self.name).finish_non_exhaustive()
    }
}
