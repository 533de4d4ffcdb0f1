//! The public Jacobian over rectangular voltages, as in the paper.

mod assembly;
mod labels;
mod matrix;
mod reduction;
#[cfg(test)]
mod tests;

pub use labels::{JacobianColumn, JacobianNode, JacobianRow, Part};
pub use matrix::Jacobian;
