//! Evaluates MATLAB expressions as it reads them.

use std::{collections::HashMap, rc::Rc};

use super::{
    builtins,
    matrix::{Budget, Matrix, Subscript},
    scanner::Scanner,
};
use crate::error::Result;

/// How deep brackets and signs may nest. Cases go to about five; the limit protects the stack.
const DEEPEST: usize = 64;

/// MATPOWER's usual functions that give or change a whole case.
const CASE_FUNCTIONS: [&str; 6] =
    ["loadcase", "scale_load", "ext2int", "int2ext", "apply_changes", "load2disp"];

/// What a variable holds.
#[derive(Debug, Clone)]
pub(super) enum Value {
    Numbers(Rc<Matrix>),
    /// A string, a cell array or an empty struct. Cases keep names in them, and nothing that a calculation needs.
    Label,
}

impl From<Matrix> for Value {
    fn from(matrix: Matrix) -> Self {
        Self::Numbers(Rc::new(matrix))
    }
}

/// The state of a running case file.
pub(super) struct Interpreter<'a> {
    pub scanner: Scanner<'a>,
    /// By full name, such as `mpc.bus`.
    pub variables: HashMap<&'a str, Value>,
    pub budget: Budget,
    depth: usize,
    /// Whether a space can separate cells here, as it does directly inside `[]` and `{}`.
    in_list: bool,
    /// The value of `end`: the size that the innermost subscript runs over.
    end: Option<usize>,
}

/// The binary operators, longer spellings first, each with how tightly it binds.
const OPERATORS: [(&str, u8); 20] = [
    ("||", 1),
    ("&&", 2),
    ("|", 3),
    ("&", 4),
    ("==", COMPARISON),
    ("~=", COMPARISON),
    ("!=", COMPARISON),
    ("<=", COMPARISON),
    (">=", COMPARISON),
    ("<", COMPARISON),
    (">", COMPARISON),
    (":", RANGE),
    ("+", SUM),
    ("-", SUM),
    ("*", 8),
    ("/", 8),
    (".*", 8),
    ("./", 8),
    ("^", POWER),
    (".^", POWER),
];
const COMPARISON: u8 = 5;
const RANGE: u8 = 6;
const SUM: u8 = 7;
const POWER: u8 = 9;

impl<'a> Interpreter<'a> {
    pub fn new(text: &'a str, budget: Budget) -> Self {
        let (scanner, variables) = (Scanner::new(text), HashMap::new());
        Self { scanner, variables, budget, depth: 0, in_list: false, end: None }
    }

    /// Gives a cause the current line.
    pub fn here<T>(&self, result: Result<T, String>) -> Result<T> {
        result.map_err(|cause| self.scanner.error(cause))
    }

    pub fn numbers(&self, value: Value) -> Result<Rc<Matrix>> {
        match value {
            Value::Numbers(matrix) => Ok(matrix),
            Value::Label => Err(self.scanner.error("expected numbers, found text or a cell array")),
        }
    }

    pub fn expression(&mut self) -> Result<Value> {
        self.binary(0)
    }

    /// An expression whose operators bind at least as tightly as `weakest`.
    fn binary(&mut self, weakest: u8) -> Result<Value> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return Err(self
                .scanner
                .error(format!("the expression nests more than {DEEPEST} deep")));
        }
        let mut left = self.signed(weakest)?;
        while let Some((operator, strength)) = self.operator(weakest) {
            let (first, second) = (self.numbers(left)?, self.operand(strength + 1)?);
            let result = if strength != RANGE {
                apply(operator, &first, &second, &mut self.budget)
                    .map(|matrix| matrix.logical(strength <= COMPARISON))
            } else if self.operator(RANGE).is_some() {
                let last = self.operand(SUM)?;
                range([&first, &second, &last], &mut self.budget)
            } else {
                range([&first, &Matrix::scalar(1.0), &second], &mut self.budget)
            };
            left = self.here(result)?.into();
        }
        self.depth -= 1;
        Ok(left)
    }

    fn operand(&mut self, weakest: u8) -> Result<Rc<Matrix>> {
        let value = self.binary(weakest)?;
        self.numbers(value)
    }

    fn operator(&mut self, weakest: u8) -> Option<(&'static str, u8)> {
        let mut after = self.scanner;
        let spaced = after.blanks();
        let (operator, strength) = OPERATORS.into_iter().find(|(symbol, _)| after.eat(symbol))?;
        // `[1 -2]` has two cells, while `[1 - 2]` and `[1-2]` have one.
        let is_sign = self.in_list && strength == SUM && spaced && !after.blanks();
        (strength >= weakest && !is_sign).then(|| {
            self.scanner = after;
            (operator, strength)
        })
    }

    fn signed(&mut self, weakest: u8) -> Result<Value> {
        self.scanner.blanks();
        let Some(sign) = ["-", "+", "~", "!"].into_iter().find(|sign| self.scanner.eat(sign))
        else {
            return self.transposed();
        };
        let operand = self.operand(weakest.max(POWER))?;
        let result = match sign {
            "-" => operand.map(&mut self.budget, |x| -x),
            "+" => operand.map(&mut self.budget, |x| x),
            _ => operand.map(&mut self.budget, |x| f64::from(x == 0.0)).map(|m| m.logical(true)),
        };
        Ok(self.here(result)?.into())
    }

    fn transposed(&mut self) -> Result<Value> {
        let mut value = self.primary()?;
        while self.scanner.eat("'") || self.scanner.eat(".'") {
            if let Value::Numbers(matrix) = &value {
                let turned = matrix.transposed(&mut self.budget);
                value = self.here(turned)?.into();
            }
        }
        Ok(value)
    }

    fn primary(&mut self) -> Result<Value> {
        if let Some(name) = self.scanner.name() {
            self.named(name)
        } else if let Some(number) = self.scanner.number() {
            Ok(Matrix::scalar(number).into())
        } else if self.scanner.string()?.is_some() {
            Ok(Value::Label)
        } else if self.scanner.eat("(") {
            let value = self.enclosed(false, Self::expression)?;
            self.scanner.require(")")?;
            Ok(value)
        } else if self.scanner.eat("[") {
            self.enclosed(true, |this| this.list("]"))
        } else if self.scanner.eat("{") {
            self.enclosed(true, |this| this.list("}"))
        } else {
            Err(self.scanner.expected("a number, a name or a bracket"))
        }
    }

    fn enclosed<T>(&mut self, in_list: bool, read: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.in_list, in_list);
        let result = read(self);
        self.in_list = outer;
        result
    }

    /// A variable, a part of one, or a call.
    fn named(&mut self, name: &str) -> Result<Value> {
        if let ("end", Some(size)) = (name, self.end) {
            return Ok(Matrix::scalar(size as f64).into());
        }
        if !self.in_list {
            self.scanner.blanks();
        }
        let has_arguments = self.scanner.eat("(");
        let result = match self.variables.get(name).cloned() {
            Some(value) if !has_arguments => return Ok(value),
            Some(value) => {
                let matrix = self.numbers(value)?;
                let subscripts = self.subscripts(matrix.shape())?;
                matrix.select(&subscripts, &mut self.budget)
            }
            None if self.variables.contains_key(format!("{name}.bus").as_str()) => {
                Err(format!("only the fields of `{name}` can be used, and not the case as a whole"))
            }
            None if has_arguments && CASE_FUNCTIONS.contains(&name) => Err(format!(
                "`{name}` is not run here; have MATPOWER's `savecase` write the case as plain tables"
            )),
            None => {
                let mut arguments = Vec::new();
                while has_arguments && self.next_argument(arguments.is_empty())? {
                    arguments.push(self.enclosed(false, |this| this.operand(0))?);
                }
                if name == "struct" && arguments.is_empty() {
                    return Ok(Value::Label);
                }
                let arguments: Vec<&Matrix> = arguments.iter().map(Rc::as_ref).collect();
                builtins::call(name, &arguments, &mut self.budget)
            }
        };
        Ok(self.here(result)?.into())
    }

    /// Passes the comma before a further argument, or else the closing parenthesis.
    fn next_argument(&mut self, is_first: bool) -> Result<bool> {
        self.scanner.blanks();
        if self.scanner.eat(")") {
            Ok(false)
        } else if is_first || self.scanner.eat(",") {
            Ok(true)
        } else {
            Err(self.scanner.expected("`,` or `)`"))
        }
    }

    /// The subscripts of a matrix, from after the opening parenthesis.
    pub fn subscripts(&mut self, (rows, columns): (usize, usize)) -> Result<Vec<Subscript>> {
        let outer = self.end;
        let mut subscripts = Vec::new();
        while self.next_argument(subscripts.is_empty())? {
            self.scanner.blanks();
            if self.scanner.eat(":") {
                subscripts.push(None);
                continue;
            }
            self.end = Some(match subscripts.len() {
                0 if self.scanner.is_last_argument() => rows * columns,
                0 => rows,
                _ => columns,
            });
            let picked = self.enclosed(false, |this| this.operand(0))?;
            let positions = self.budget.spend(picked.cells.len(), 1).and(picked.positions());
            subscripts.push(Some(self.here(positions)?));
        }
        self.end = outer;
        Ok(subscripts)
    }

    /// A matrix or a cell array, from after its opening bracket.
    fn list(&mut self, closing: &str) -> Result<Value> {
        let opened = self.scanner.line;
        let mut is_label = closing == "}";
        // It is a mask if all its parts are.
        let (mut whole, mut is_mask) = (Matrix::default(), true);
        // The row being read: single cells in `row`, and whatever is higher than one cell in `block`.
        let (mut row, mut block) = (Vec::new(), None::<Matrix>);
        let mut line = opened;
        loop {
            self.scanner.blanks();
            if row.is_empty() && block.is_none() {
                line = self.scanner.line;
            }
            if let Some(cell) = self.scanner.plain_cell() {
                row.push(cell);
                is_mask = false;
                continue;
            }
            let is_closed = self.scanner.eat(closing);
            if is_closed || self.scanner.eat(";") || self.scanner.newline() {
                if !is_label {
                    let added = append(&mut whole, &row, block.take(), line);
                    added.map_err(|cause| Scanner::error_at(line, cause))?;
                }
                row.clear();
                if is_closed {
                    is_mask &= whole.rows > 0;
                    return Ok(if is_label { Value::Label } else { whole.logical(is_mask).into() });
                }
            } else if self.scanner.peek().is_none() {
                return Err(Scanner::error_at(opened, format!("this bracket has no `{closing}`")));
            } else if !self.scanner.eat(",") {
                match self.expression()? {
                    Value::Label if whole.rows == 0 && row.is_empty() => is_label = true,
                    _ if is_label => {}
                    value => {
                        let part = self.numbers(value)?;
                        is_mask &= part.logical;
                        let joined = join(&part, &mut row, &mut block, &mut self.budget);
                        self.here(joined)?;
                    }
                }
                if !self.scanner.ends_cell() {
                    return Err(self
                        .scanner
                        .expected(&format!("a space, `,`, `;` or `{closing}`")));
                }
            }
        }
    }
}

/// Adds a part to the row that is being read.
fn join(
    part: &Matrix,
    row: &mut Vec<f64>,
    block: &mut Option<Matrix>,
    budget: &mut Budget,
) -> Result<(), String> {
    budget.spend(part.rows, part.columns)?;
    match block {
        _ if part.rows == 1 || part.cells.is_empty() => row.extend(&part.cells),
        Some(left) => *left = left.beside(part, budget)?,
        None => *block = Some(part.clone()),
    }
    Ok(())
}

/// Adds a finished row, or block of rows, below a matrix.
fn append(
    whole: &mut Matrix,
    row: &[f64],
    block: Option<Matrix>,
    line: usize,
) -> Result<(), String> {
    let (rows, columns, cells, lines) = match &block {
        None if row.is_empty() => return Ok(()),
        None => (1, row.len(), row, &[][..]),
        Some(block) if row.is_empty() => {
            (block.rows, block.columns, &block.cells[..], &block.lines[..])
        }
        Some(_) => return Err("the parts of this row differ in height".into()),
    };
    if whole.rows > 0 && whole.columns != columns {
        return Err(format!("this row has {columns} cells, and those above it {}", whole.columns));
    }
    (whole.rows, whole.columns) = (whole.rows + rows, columns);
    whole.cells.extend(cells);
    whole.lines.extend(lines);
    whole.lines.resize(whole.rows, line);
    Ok(())
}

fn apply(operator: &str, a: &Matrix, b: &Matrix, budget: &mut Budget) -> Result<Matrix, String> {
    let (a_is_scalar, b_is_scalar) = (a.cells.len() == 1, b.cells.len() == 1);
    let function: fn(f64, f64) -> f64 = match operator {
        "*" if !a_is_scalar && !b_is_scalar => return a.product(b, budget),
        "/" if !b_is_scalar => return Err("cannot divide by a matrix; `./` divides by cell".into()),
        "^" if !(a_is_scalar && b_is_scalar) => {
            return Err("cannot take a matrix power; `.^` takes that of each cell".into());
        }
        "+" => |x, y| x + y,
        "-" => |x, y| x - y,
        "*" | ".*" => |x, y| x * y,
        "/" | "./" => |x, y| x / y,
        "^" | ".^" => f64::powf,
        "==" => |x, y| f64::from(x == y),
        "~=" | "!=" => |x, y| f64::from(x != y),
        "<=" => |x, y| f64::from(x <= y),
        ">=" => |x, y| f64::from(x >= y),
        "<" => |x, y| f64::from(x < y),
        ">" => |x, y| f64::from(x > y),
        "&" | "&&" => |x, y| f64::from(x != 0.0 && y != 0.0),
        _ => |x, y| f64::from(x != 0.0 || y != 0.0),
    };
    a.zip(b, budget, function)
}

/// `first:step:last`.
fn range(bounds: [&Matrix; 3], budget: &mut Budget) -> Result<Matrix, String> {
    /// Lets `0:0.1:0.3` reach its end in spite of rounding.
    const SLACK: f64 = 1e-10;
    let [Some(first), Some(step), Some(last)] = bounds.map(Matrix::as_scalar) else {
        return Err("the bounds of a range must be single numbers".into());
    };
    let count = if step == 0.0 { 0.0 } else { ((last - first) / step + SLACK).floor() + 1.0 };
    Matrix::from_fn((1, count as usize), budget, |_, k| first + step * k as f64)
}
