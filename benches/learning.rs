//! Time and memory of learning.

fn main() {}
