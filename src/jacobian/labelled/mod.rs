//! The Jacobian in the form of the paper, with labelled rows and columns.
