//! The choices in a relaxation.

use crate::error::{Error, Result};

/// How `V ⪰ 0` is handed to the solver. All forms that cover a grid have the same optimum.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum ConeForm {
    /// A second-order cone for each line that is in no loop, and for the rest as [`Cliques`](Self::Cliques).
    #[default]
    Auto,
    /// A second-order cone for each line. It covers radial grids, with or without parallel lines.
    PerLine,
    /// A PSD cone for each clique of a chordal extension of the grid. It needs the `psd` feature.
    Cliques,
    /// One PSD cone for the whole of `V`, as the paper writes it. It needs the `psd` feature, and is for
    /// checking the other forms on a dozen buses or so: its time grows with the sixth power of their number.
    Dense,
}

/// The options of a [`Relaxation`](super::Relaxation).
///
/// ```
/// use feederscope::sdp::RelaxationOptions;
/// let as_in_the_paper = RelaxationOptions::new().alpha(2.0).consume_only(true);
/// assert_ne!(as_in_the_paper, RelaxationOptions::default());
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
#[must_use]
pub struct RelaxationOptions {
    pub(crate) alpha: Option<f64>,
    pub(crate) consume_only: bool,
    pub(crate) cone_form: ConeForm,
    pub(crate) absolute_loss: bool,
}

impl RelaxationOptions {
    /// The defaults: squared residuals, and unmetered loads of either sign.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the weight `α` of the regulariser, per Mvar of `Tr(M·V)`. That is the paper's `α` on a 1 MVA base.
    ///
    /// A larger one brings the result closer to rank one, and biases it toward low losses. The default is
    /// 2 per [`Relaxation::base_kva`](super::Relaxation::base_kva), so that it follows the feeder's size.
    pub fn alpha(mut self, alpha: f64) -> Self {
        self.alpha = Some(alpha);
        self
    }

    /// Says whether the active power of an unmetered load must be zero or more.
    pub fn consume_only(mut self, consume_only: bool) -> Self {
        self.consume_only = consume_only;
        self
    }

    /// Sets the cone form.
    pub fn cone_form(mut self, form: ConeForm) -> Self {
        self.cone_form = form;
        self
    }

    /// Says whether a residual costs `|ε| / σ` (WLAV), in place of `ε² / σ²` (WLS).
    pub fn absolute_loss(mut self, absolute_loss: bool) -> Self {
        self.absolute_loss = absolute_loss;
        self
    }

    pub(crate) fn check(&self) -> Result<()> {
        if let Some(alpha) = self.alpha.filter(|alpha| !(alpha.is_finite() && *alpha >= 0.0)) {
            let cause = format!("it is {alpha}, and must be finite and not negative");
            return Err(Error::option("alpha", cause));
        }
        if matches!(self.cone_form, ConeForm::Cliques | ConeForm::Dense) && !cfg!(feature = "psd") {
            return Err(Error::unsupported(
                format!("ConeForm::{:?} in this build", self.cone_form),
                "enable the `psd` feature, or use ConeForm::PerLine on a radial grid",
            ));
        }
        Ok(())
    }
}
