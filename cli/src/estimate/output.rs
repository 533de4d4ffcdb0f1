//! Where the estimates go, window by window.

use std::{
    io::{ErrorKind, Write},
    path::Path,
};

use feederscope::{
    Estimate, Snapshot,
    formats::{self, ResultFormat, ResultTable, ResultWriter},
    study::{Report, Summary},
};

use crate::{Result, arguments::Arguments, branches::BranchFiles, files};

const FILE_OPTIONS: [&str; 6] = ["report", "plot", "findings", "save-model", "branches", "losses"];

pub struct Output<'a> {
    arguments: &'a Arguments,
    out: &'a mut dyn Write,
    /// Of the table on standard output.
    writer: Option<ResultWriter>,
    branches: BranchFiles<'a>,
    /// All rows, which only a plot needs at once.
    plotted: ResultTable,
    report: Option<Report>,
}

impl<'a> Output<'a> {
    pub fn new(arguments: &'a Arguments, out: &'a mut dyn Write) -> Result<Self> {
        let limits = arguments.pair("limits")?;
        let report =
            arguments.has("report").then(|| Report::new(title(arguments), limits)).transpose()?;
        let formats = [("csv", ResultFormat::BusCsv), ("json", ResultFormat::Json)];
        let format = formats.into_iter().find(|format| arguments.flag(format.0));
        Ok(Self {
            arguments,
            out,
            writer: format.map(|format| ResultWriter::new(format.1)),
            branches: BranchFiles::create(arguments)?,
            plotted: ResultTable::new(),
            report,
        })
    }

    /// Whether standard output gets a report to read, and not a table.
    pub fn is_text(&self) -> bool {
        self.writer.is_none()
    }

    /// A reader that closes the pipe ends the run, unless there are files still to be written.
    fn print(&mut self, text: &str) -> Result {
        let has_files = FILE_OPTIONS.iter().any(|name| self.arguments.has(name));
        match self.out.write_all(text.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe && has_files => Ok(()),
            written => Ok(written?),
        }
    }

    pub fn add(&mut self, window: &[Snapshot], estimate: &Estimate) -> Result {
        if !self.is_text() || self.branches.is_wanted() {
            let mut table = ResultTable::new();
            if self.branches.is_wanted() {
                table = table.with_branches();
            }
            if self.arguments.flag("totals") {
                table = table.with_totals();
            }
            table.push(estimate)?;
            self.branches.write(&table)?;
            if let Some(rows) = self.writer.as_mut().map(|writer| writer.write(&table)) {
                self.print(&rows)?;
            }
        }
        if self.arguments.has("plot") {
            self.plotted.push(estimate)?;
        }
        if let Some(report) = &mut self.report {
            report.add(window, estimate)?;
        }
        if self.is_text() && self.arguments.flag("full") {
            self.print(&format!("{estimate}\n\n"))?;
        }
        Ok(())
    }

    pub fn write_files(&self, summary: &Summary) -> Result {
        let path = |name| self.arguments.path(name);
        if let Some((path, learned)) = path("save-model").zip(summary.learned()) {
            files::write(path, learned.model().to_json())?;
        }
        if let Some((path, learned)) = path("findings").zip(summary.learned()) {
            files::write(path, formats::findings_csv(learned.findings()))?;
        }
        if let Some((path, report)) = path("report").zip(self.report.as_ref()) {
            files::write(path, report.to_html(summary))?;
        }
        if let Some(path) = path("plot") {
            files::write(path, self.plotted.to_svg(summary.unmetered())?)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result {
        let end = self.writer.take().map(ResultWriter::finish);
        self.print(&end.unwrap_or_default())
    }
}

/// The grid file's name with its folder's, as names such as Master.dss say little. The rest of a path is nothing
/// to send on.
fn title(arguments: &Arguments) -> String {
    let Some(path) = arguments.path("GRID") else { return "A simulated feeder".into() };
    let parts = [path.parent().and_then(Path::file_name), path.file_name()];
    parts.iter().flatten().map(|part| part.to_string_lossy()).collect::<Vec<_>>().join("/")
}
