//! Where the estimates go, window by window.

use std::{io::Write, path::Path};

use feederscope::{
    Estimate, Snapshot,
    formats::ResultTable,
    study::{Report, Summary},
};

use crate::{Result, arguments::Arguments, files};

pub struct Output<'a> {
    arguments: &'a Arguments,
    out: &'a mut dyn Write,
    table: ResultTable,
    report: Option<Report>,
}

impl<'a> Output<'a> {
    pub fn new(arguments: &'a Arguments, out: &'a mut dyn Write) -> Result<Self> {
        let limits = arguments.pair("limits")?;
        let report =
            arguments.has("report").then(|| Report::new(title(arguments), limits)).transpose()?;
        Ok(Self { arguments, out, table: ResultTable::new(), report })
    }

    /// Whether standard output gets a report to read, and not a table.
    pub fn is_text(&self) -> bool {
        !self.arguments.flag("csv") && !self.arguments.flag("json")
    }

    pub fn add(&mut self, window: &[Snapshot], estimate: &Estimate) -> Result {
        if !self.is_text() || self.arguments.has("plot") {
            self.table.push(estimate)?;
        }
        if let Some(report) = &mut self.report {
            report.add(window, estimate)?;
        }
        if self.is_text() && self.arguments.flag("full") {
            writeln!(self.out, "{estimate}\n")?;
        }
        Ok(())
    }

    pub fn write_files(&mut self, summary: &Summary) -> Result {
        if let Some((path, report)) = self.arguments.path("report").zip(self.report.as_ref()) {
            files::write(path, report.to_html(summary))?;
        }
        if let Some(path) = self.arguments.path("plot") {
            files::write(path, self.table.to_svg(summary.unmetered())?)?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result {
        if self.arguments.flag("csv") {
            self.out.write_all(self.table.to_csv().as_bytes())?;
        } else if self.arguments.flag("json") {
            self.out.write_all(self.table.to_json().as_bytes())?;
        }
        Ok(())
    }
}

/// The grid file's name with its folder's, as names such as Master.dss say little. The rest of a path is nothing
/// to send on.
fn title(arguments: &Arguments) -> String {
    let Some(path) = arguments.path("GRID") else { return "A simulated feeder".into() };
    let parts = [path.parent().and_then(Path::file_name), path.file_name()];
    parts.iter().flatten().map(|part| part.to_string_lossy()).collect::<Vec<_>>().join("/")
}
