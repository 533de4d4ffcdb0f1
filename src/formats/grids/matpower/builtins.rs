//! The functions and constants of MATLAB and MATPOWER that case files use.

use super::matrix::{Budget, Matrix};

/// MATPOWER's `idx_*` functions: the customary names of their results, in order, and the values.
pub(super) const INDEX_FUNCTIONS: [(&str, &str, &[u8]); 4] = [
    (
        "idx_bus",
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN \
         LAM_P LAM_Q MU_VMAX MU_VMIN",
        &[1, 2, 3, 4, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17],
    ),
    (
        "idx_brch",
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT \
         MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 14, 15, 16, 17, 18, 19, 12, 13, 20, 21],
    ),
    (
        "idx_gen",
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN \
         PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        &[
            1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 22, 23, 24, 25, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20,
            21,
        ],
    ),
    ("idx_cost", "PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", &[1, 2, 1, 2, 3, 4, 5]),
];

fn cell_function(name: &str) -> Option<fn(f64) -> f64> {
    Some(match name {
        "sqrt" => f64::sqrt,
        "abs" => f64::abs,
        "exp" => f64::exp,
        "log" => f64::ln,
        "log10" => f64::log10,
        "sin" => f64::sin,
        "cos" => f64::cos,
        "tan" => f64::tan,
        "asin" => f64::asin,
        "acos" => f64::acos,
        "atan" => f64::atan,
        "sind" => |x| x.to_radians().sin(),
        "cosd" => |x| x.to_radians().cos(),
        "tand" => |x| x.to_radians().tan(),
        "asind" => |x| x.asin().to_degrees(),
        "acosd" => |x| x.acos().to_degrees(),
        "atand" => |x| x.atan().to_degrees(),
        "deg2rad" => f64::to_radians,
        "rad2deg" => f64::to_degrees,
        "round" => f64::round,
        "floor" => f64::floor,
        "ceil" => f64::ceil,
        _ => return None,
    })
}

/// Calls a function, or looks up a constant.
pub(super) fn call(
    name: &str,
    arguments: &[&Matrix],
    budget: &mut Budget,
) -> Result<Matrix, String> {
    let scalar = |value: f64| Ok(Matrix::scalar(value));
    let count = |matrix: &Matrix| {
        let whole = matrix.as_scalar().filter(|size| *size >= 0.0 && size.fract() == 0.0);
        whole.map(|size| size as usize).ok_or(format!("`{name}` takes whole numbers"))
    };
    if let (Some(function), [x]) = (cell_function(name), arguments) {
        return x.map(budget, function);
    }
    match (name, arguments) {
        ("pi", []) => scalar(std::f64::consts::PI),
        ("Inf" | "inf", []) => scalar(f64::INFINITY),
        ("NaN" | "nan", []) => scalar(f64::NAN),
        ("eps", []) => scalar(f64::EPSILON),
        ("true" | "false", []) => Ok(Matrix::scalar(f64::from(name == "true")).logical(true)),
        ("isinf", [x]) => Ok(x.map(budget, |x| f64::from(x.is_infinite()))?.logical(true)),
        ("isnan", [x]) => Ok(x.map(budget, |x| f64::from(x.is_nan()))?.logical(true)),
        ("logical", [x]) => Ok(x.map(budget, |x| f64::from(x != 0.0))?.logical(true)),
        ("double", [x]) => x.map(budget, |x| x),
        ("min", [x, y]) => Ok(x.zip(y, budget, f64::min)?.logical(x.logical && y.logical)),
        ("max", [x, y]) => Ok(x.zip(y, budget, f64::max)?.logical(x.logical && y.logical)),
        ("numel", [x]) => scalar(x.cells.len() as f64),
        ("length", [x]) => scalar(x.rows.max(x.columns).min(x.cells.len()) as f64),
        ("size", [x]) => Ok(Matrix::row(vec![x.rows as f64, x.columns as f64])),
        ("size", [x, dimension]) => match count(dimension)? {
            1 => scalar(x.rows as f64),
            2 => scalar(x.columns as f64),
            _ => Err("a matrix has the dimensions 1 and 2".into()),
        },
        ("zeros" | "ones" | "false" | "true", [rows, columns]) => {
            let cell = f64::from(matches!(name, "ones" | "true"));
            let filled = Matrix::from_fn((count(rows)?, count(columns)?), budget, |_, _| cell)?;
            Ok(filled.logical(matches!(name, "false" | "true")))
        }
        ("find", [x]) => {
            let found = x.map(budget, |x| x)?.logical(true).positions()?;
            let shape = if x.rows == 1 { (1, found.len()) } else { (found.len(), 1) };
            Matrix::from_fn(shape, budget, |i, j| (found[i + j] + 1) as f64)
        }
        (_, []) => Err(format!("`{name}` is not defined")),
        _ => Err(format!(
            "`{name}` is no variable, and no function of {} argument(s) that this reader knows",
            arguments.len()
        )),
    }
}
