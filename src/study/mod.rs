//! A whole job, from the bytes of a user's files to a summary: what the command and the Python package share.
//!
//! [`GridFile`] and [`Input`] choose the readers, a [`Study`] runs the series or learns from it, and its [`Summary`] says what a
//! user must know of the run. A [`Report`] is the same as one HTML page.
//!
//! ```
//! use std::ops::ControlFlow;
//! use feederscope::{formats::ResultTable, study::{Event, GridFile, Input, ReadOptions, Study}};
//!
//! # let (case, table) = (include_bytes!("../../tests/data/smoke/grid.m"), include_bytes!("../../tests/data/smoke/readings.csv"));
//! let file = GridFile::open("grid.m", |_| Ok(case.to_vec()))?;
//! let input = Input::read(&file, &[("readings.csv", table)], &ReadOptions::default())?;
//!
//! let mut results = ResultTable::new();
//! let summary = Study::default().run(&input, |event| {
//!     if let Event::Solved(_, estimate) = event {
//!         results.push(estimate).unwrap();
//!     }
//!     ControlFlow::Continue(())
//! })?;
//! assert_eq!(summary.shortfall(), None);
//! assert_eq!(results.to_csv().lines().count(), 7);
//! # Ok::<(), feederscope::study::StudyError>(())
//! ```
//!
//! A message that points to a setting says ``the option `time_zone` ``, which a front end may respell.

mod error;
mod grid_file;
mod input;
mod layout;
mod report;
mod run;
mod second;
mod stream;
mod summary;
mod suspects;

pub use error::StudyError;
pub use grid_file::GridFile;
pub use input::{Input, ReadOptions};
pub use layout::MeterLayout;
pub use report::Report;
pub use run::{Event, Mode, Study};
pub use stream::StreamedInput;
pub use summary::Summary;
