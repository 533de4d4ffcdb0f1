//! A whole job, from bytes to a summary.

mod files;
mod history;
mod stream;
mod suspects;

use std::ops::ControlFlow;

use feederscope::study::{Input, Study, Summary};

fn summary(study: &Study, input: &Input) -> Summary {
    study.run(input, |_| ControlFlow::Continue(())).unwrap()
}
