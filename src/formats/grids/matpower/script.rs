//! Runs the statements of a case file.

use std::rc::Rc;

use super::{
    builtins::INDEX_FUNCTIONS,
    expression::{Interpreter, Value},
    matrix::{Budget, Matrix},
    scanner::Scanner,
};
use crate::error::Result;

/// The cells that any file may compute, and those that each of its bytes adds. Converting every unit of a
/// case takes less than one cell per byte.
const FREE_CELLS: usize = 1_000_000;
const CELLS_PER_BYTE: usize = 16;

/// Commands that concern only MATLAB's windows, output and search path.
const HOUSEKEEPING: [&str; 11] =
    ["clc", "close", "clf", "home", "format", "more", "warning", "addpath", "diary", "tic", "toc"];

/// MATPOWER's functions that take a finished case.
const SOLVERS: [&str; 8] =
    ["runpf", "rundcpf", "runopf", "rundcopf", "runuopf", "runcpf", "run_pf", "run_opf"];

/// The variables that a case file leaves behind.
pub(super) struct Workspace<'a> {
    interpreter: Interpreter<'a>,
    /// The struct that the file's function returns.
    result: &'a str,
    /// The line on which a script hands its case to a solver, if more statements follow.
    pub stopped_at: Option<usize>,
}

impl<'a> Workspace<'a> {
    /// Runs a file to its end.
    pub fn run(text: &'a str) -> Result<Self> {
        let budget = Budget(text.len().saturating_mul(CELLS_PER_BYTE).saturating_add(FREE_CELLS));
        let mut workspace =
            Self { interpreter: Interpreter::new(text, budget), result: "mpc", stopped_at: None };
        workspace.statements()?;
        Ok(workspace)
    }

    /// A field of the case, or the variable of that name in a case of format version 1.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let variables = &self.interpreter.variables;
        let is_struct = variables.contains_key(format!("{}.bus", self.result).as_str());
        let field = variables.get(format!("{}.{name}", self.result).as_str());
        if is_struct { field } else { field.or(variables.get(name)) }
    }

    fn statements(&mut self) -> Result<()> {
        let (mut is_first, mut in_function) = (true, false);
        // The lines of the `if` statements that are open.
        let mut open = Vec::new();
        while self.interpreter.scanner.next_statement() {
            let this = &mut self.interpreter;
            let line = this.scanner.line;
            match this.scanner.called() {
                Some((name, case)) if SOLVERS.contains(&name) => {
                    self.result = case.unwrap_or(self.result);
                    this.scanner.skip_statement()?;
                    self.stopped_at = this.scanner.next_statement().then_some(line);
                    return Ok(());
                }
                Some(("mpoption", _)) => {
                    this.scanner.skip_statement()?;
                    is_first = false;
                    continue;
                }
                _ => {}
            }
            match this.scanner.name() {
                Some("function") if is_first => {
                    let header = this.scanner.rest_of_statement()?;
                    let results = header.split_once('=').map_or("mpc", |(results, _)| results);
                    self.result = results.trim_matches(|c: char| !c.is_alphanumeric() && c != '_');
                    in_function = true;
                }
                // What follows is not run: MATLAB would only if it were called, and such a call is refused.
                Some("function" | "return") => return Ok(()),
                Some("if") => {
                    if this.enter_branch(line)? {
                        open.push(line);
                    }
                }
                Some("else" | "elseif") if !open.is_empty() => {
                    this.scanner.skip_block(open.pop().unwrap_or(line), false)?;
                }
                Some("end" | "endif") if !open.is_empty() => _ = open.pop(),
                Some("end" | "endfunction") if in_function => in_function = false,
                Some("define_constants") => {
                    for (_, names, values) in INDEX_FUNCTIONS {
                        this.define(names.split_whitespace(), values);
                    }
                }
                Some("clear" | "clearvars") if !this.scanner.is_assignment()? => this.clear()?,
                Some(name) if HOUSEKEEPING.contains(&name) && !this.scanner.is_assignment()? => {
                    this.scanner.skip_statement()?;
                }
                Some(name) => this.assignment(name)?,
                None if this.scanner.eat("[") => this.index_names()?,
                None => return Err(this.scanner.expected("an assignment")),
            }
            is_first = false;
        }
        open.pop().map_or(Ok(()), |line| Err(Scanner::error_at(line, NO_END)))
    }
}

const NO_END: &str = "this `if` has no `end`";

impl<'a> Interpreter<'a> {
    /// `name = value` or `name(subscripts) = value`.
    fn assignment(&mut self, name: &'a str) -> Result<()> {
        let line = self.scanner.line;
        let refuse = || {
            let cause = "only assignments and `if` are read";
            Scanner::error_at(line, format!("cannot interpret the statement `{name} …`: {cause}"))
        };
        if !self.scanner.is_assignment()? || matches!(name, "for" | "parfor") {
            return Err(refuse());
        }
        self.scanner.blanks();
        if self.scanner.eat("=") {
            let value = self.expression()?;
            self.variables.insert(name, value);
        } else if self.scanner.eat("(") {
            let old = self.variables.get(name).cloned();
            let is_new = old.is_none();
            let mut matrix = old.map_or(Ok(Rc::default()), |value| self.numbers(value))?;
            let subscripts = self.subscripts(matrix.shape())?;
            self.scanner.require("=")?;
            let value = self.expression()?;
            let value = self.numbers(value)?;
            if is_new {
                matrix = Rc::new(Matrix::default().logical(value.logical));
            }
            // Out of the table the matrix usually has one owner, and changes in place.
            self.variables.remove(name);
            if Rc::strong_count(&matrix) > 1 {
                let copied = self.budget.spend(matrix.rows, matrix.columns);
                self.here(copied)?;
            }
            let done = Rc::make_mut(&mut matrix).assign(&subscripts, &value, &mut self.budget);
            self.here(done)?;
            self.variables.insert(name, Value::Numbers(matrix));
        } else {
            return Err(refuse());
        }
        self.end_of_statement()
    }

    /// `clear`, with the names of some variables or for all.
    fn clear(&mut self) -> Result<()> {
        let before = self.scanner;
        let arguments = self.scanner.rest_of_statement()?.split(['%', '#']).next().unwrap_or("");
        if arguments.contains('*') || arguments.contains("-ex") || arguments.contains("-reg") {
            return Err(
                before.error("`clear` is read only for all variables, or with their plain names")
            );
        }
        let names: Vec<_> = arguments
            .split(|c: char| !(c.is_alphanumeric() || c == '_'))
            .filter(|name| !name.is_empty())
            .collect();
        let is_for_all = matches!(names[..], [] | ["all" | "variables" | "classes"]);
        let searched = self.budget.spend(self.variables.capacity(), names.len());
        self.here(searched)?;
        self.variables.retain(|name, _| {
            !is_for_all && !names.contains(&name.split('.').next().unwrap_or(name))
        });
        Ok(())
    }

    /// `[PQ, PV, …] = idx_bus`, from after the bracket.
    fn index_names(&mut self) -> Result<()> {
        let mut names = Vec::new();
        loop {
            self.scanner.blanks();
            match self.scanner.name() {
                Some(name) => names.push(name),
                None if self.scanner.eat("~") => names.push("~"),
                None if self.scanner.eat(",") => {}
                None => break,
            }
        }
        self.scanner.require("]")?;
        self.scanner.require("=")?;
        self.scanner.blanks();
        let before = self.scanner;
        let called = self.scanner.name();
        let (function, _, values) = (INDEX_FUNCTIONS.iter().find(|f| Some(f.0) == called))
            .ok_or_else(|| before.expected("idx_bus, idx_brch, idx_gen or idx_cost"))?;
        if names.len() > values.len() {
            return Err(self.scanner.error(format!("{function} has {} results", values.len())));
        }
        self.scanner.eat("()");
        self.define(names.into_iter(), values);
        self.end_of_statement()
    }

    fn define(&mut self, names: impl Iterator<Item = &'a str>, values: &[u8]) {
        let values = values.iter().map(|&value| Matrix::scalar(value.into()).into());
        self.variables.extend(names.zip(values));
    }

    fn end_of_statement(&mut self) -> Result<()> {
        self.scanner.blanks();
        match self.scanner.peek() {
            None | Some(b';' | b',' | b'\n' | b'\r') => Ok(()),
            _ => Err(self.scanner.expected("the end of the statement")),
        }
    }

    /// Goes from after an `if` into the branch that holds, and says whether there is one.
    fn enter_branch(&mut self, line: usize) -> Result<bool> {
        loop {
            let condition = self.expression()?;
            let condition = self.numbers(condition)?;
            let tested = self.budget.spend(condition.rows, condition.columns);
            self.here(tested)?;
            if !condition.cells.is_empty() && !condition.cells.contains(&0.0) {
                return Ok(true);
            }
            match self.scanner.skip_block(line, true)? {
                "elseif" => {}
                word => return Ok(word == "else"),
            }
        }
    }
}

impl<'a> Scanner<'a> {
    /// Goes to the start of the next statement, and says whether there is one.
    fn next_statement(&mut self) -> bool {
        while self.blanks() || self.eat(";") || self.eat(",") || self.newline() {}
        self.peek().is_some()
    }

    fn rest_of_statement(&mut self) -> Result<&'a str> {
        let rest = self.rest();
        self.skip_statement()?;
        Ok(&rest[..rest.len() - self.rest().len()])
    }

    /// The first name of the statement `[results =] name(argument, …)`, and its argument if that is a name.
    fn called(mut self) -> Option<(&'a str, Option<&'a str>)> {
        let has_list = self.eat("[");
        while has_list && (self.blanks() || self.name().is_some() || self.eat(",") || self.eat("~"))
        {
        }
        let mut name = if has_list && self.eat("]") { None } else { self.name() };
        self.blanks();
        if self.eat("=") {
            self.blanks();
            name = self.name();
            self.blanks();
        }
        let has_arguments = self.eat("(");
        self.blanks();
        Some((name?, self.name().filter(|_| has_arguments)))
    }

    /// Whether the statement, whose first name has been passed, assigns to something.
    fn is_assignment(mut self) -> Result<bool> {
        self.blanks();
        Ok(self.peek() == Some(b'=') || self.rest_of_statement()?.contains('='))
    }

    /// Passes the statements up to the `end` of the `if` on `line`, or up to its next branch. Returns that word.
    fn skip_block(&mut self, line: usize, to_branch: bool) -> Result<&'a str> {
        let mut depth = 0_usize;
        while self.next_statement() {
            match self.name() {
                Some("if" | "for" | "parfor" | "while" | "switch" | "try") => depth += 1,
                Some(word @ ("else" | "elseif")) if depth == 0 && to_branch => return Ok(word),
                Some("else") => continue,
                Some("end" | "endif") if depth == 0 => return Ok("end"),
                Some("end" | "endif" | "endfor" | "endwhile") => depth = depth.saturating_sub(1),
                _ => {}
            }
            self.skip_statement()?;
        }
        Err(Self::error_at(line, NO_END))
    }
}
