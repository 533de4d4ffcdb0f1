//! The words, numbers, strings and comments of MATLAB text.

use super::FORMAT;
use crate::error::{Error, Result};

/// A position in the text.
#[derive(Clone, Copy)]
pub(super) struct Scanner<'a> {
    text: &'a str,
    at: usize,
    /// The current line, counted from 1.
    pub line: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0, line: 1 }
    }

    pub fn error(&self, cause: impl ToString) -> Error {
        Self::error_at(self.line, cause)
    }

    pub fn error_at(line: usize, cause: impl ToString) -> Error {
        Error::parse(FORMAT, Some(line), cause)
    }

    /// The error for finding the next few characters in the place of `wanted`.
    pub fn expected(&self, wanted: &str) -> Error {
        let found: String =
            self.rest().chars().take_while(|c| !matches!(c, '\n' | '\r')).take(24).collect();
        self.error(match self.peek() {
            None => format!("expected {wanted}, found the end of the file"),
            Some(b'\n' | b'\r') => format!("expected {wanted}, found the end of the line"),
            _ => format!("expected {wanted}, found {:?}", found.trim_end()),
        })
    }

    #[inline]
    pub fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    #[inline]
    pub fn peek(&self) -> Option<u8> {
        self.ahead(0)
    }

    #[inline]
    pub fn ahead(&self, distance: usize) -> Option<u8> {
        self.text.as_bytes().get(self.at + distance).copied()
    }

    /// Passes `symbol` if it comes next.
    #[inline]
    pub fn eat(&mut self, symbol: &str) -> bool {
        let found = self.text.as_bytes()[self.at..].starts_with(symbol.as_bytes());
        self.at += if found { symbol.len() } else { 0 };
        found
    }

    /// Passes blanks and then `symbol`, which must be there.
    pub fn require(&mut self, symbol: &str) -> Result<()> {
        self.blanks();
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("`{symbol}`"))) }
    }

    /// Passes a line end of any system.
    #[inline]
    pub fn newline(&mut self) -> bool {
        let found = self.eat("\r") | self.eat("\n");
        self.line += usize::from(found);
        found
    }

    /// Passes everything up to the line end, and returns it.
    pub fn rest_of_line(&mut self) -> &'a str {
        let rest = self.rest();
        let length = rest.bytes().position(|b| b == b'\n' || b == b'\r').unwrap_or(rest.len());
        self.at += length;
        &rest[..length]
    }

    /// Passes spaces, comments and `...` continuations, but no line end. Says whether there were any.
    #[inline]
    pub fn blanks(&mut self) -> bool {
        let start = self.at;
        loop {
            match self.peek() {
                Some(b' ' | b'\t' | 0x0b | 0x0c | 0x1a) => self.at += 1,
                Some(b'%' | b'#') => self.comment(),
                Some(b'.') if self.eat("...") => {
                    self.rest_of_line();
                    self.newline();
                }
                // No-break spaces come with text that was pasted from a page, marks with joined files.
                Some(0x80..) => match self.rest().chars().next() {
                    Some(c) if c.is_whitespace() || c == '\u{feff}' => self.at += c.len_utf8(),
                    _ => break,
                },
                _ => break,
            }
        }
        self.at > start
    }

    /// Passes a comment. `%{` and `%}`, each alone on its line, enclose a block, and blocks nest.
    fn comment(&mut self) {
        let before = self.text[..self.at].trim_end_matches([' ', '\t']);
        let starts_line = before.is_empty() || before.ends_with(['\n', '\r']);
        let mut depth =
            usize::from(matches!(self.rest_of_line().trim(), "%{" | "#{") && starts_line);
        while depth > 0 && self.newline() {
            match self.rest_of_line().trim() {
                "%{" | "#{" => depth += 1,
                "%}" | "#}" => depth -= 1,
                _ => {}
            }
        }
    }

    /// Passes a name, with the dots of a struct's fields.
    pub fn name(&mut self) -> Option<&'a str> {
        let start = self.at;
        self.peek().filter(u8::is_ascii_alphabetic)?;
        while self.peek().is_some_and(|b| b.is_ascii_alphanumeric() || b == b'_')
            || (self.peek() == Some(b'.') && self.ahead(1).is_some_and(|b| b.is_ascii_alphabetic()))
        {
            self.at += 1;
        }
        Some(&self.text[start..self.at])
    }

    #[inline]
    fn digits(&mut self) {
        while self.peek().is_some_and(|b| b.is_ascii_digit()) {
            self.at += 1;
        }
    }

    /// Passes a number without a sign.
    #[inline]
    pub fn number(&mut self) -> Option<f64> {
        let start = self.at;
        self.digits();
        // The dot of `2./x` or `2...` belongs to what follows.
        if self.peek() == Some(b'.') && !matches!(self.ahead(1), Some(b'*' | b'/' | b'^' | b'.')) {
            self.at += 1;
            self.digits();
        }
        let marker = self.peek().filter(|b| matches!(b, b'e' | b'E' | b'd' | b'D'));
        if marker.is_some() {
            self.at += 1 + usize::from(matches!(self.ahead(1), Some(b'+' | b'-')));
            self.digits();
        }
        let spelled = &self.text[start..self.at];
        let value = match (spelled.as_bytes(), marker) {
            (&[digit @ b'0'..=b'9'], _) => Some(f64::from(digit - b'0')),
            (_, Some(b'd' | b'D')) => spelled.replace(['d', 'D'], "e").parse().ok(),
            _ => spelled.parse().ok(),
        };
        if value.is_none() {
            self.at = start;
        }
        value
    }

    /// Passes a matrix's cell that is only a signed number, as nearly all are.
    #[inline]
    pub fn plain_cell(&mut self) -> Option<f64> {
        let mut after = *self;
        let negative = after.eat("-");
        let value = after.number()?;
        let spaced = after.blanks();
        let ends = match after.peek()? {
            b',' | b';' | b']' | b'\n' | b'\r' => true,
            b'0'..=b'9' => spaced,
            b'-' => spaced && after.ahead(1)?.is_ascii_digit(),
            _ => false,
        };
        ends.then(|| {
            *self = after;
            if negative { -value } else { value }
        })
    }

    /// Whether a cell of a matrix may end here, so that `1.2.3` and `4kW` are not taken for two.
    pub fn ends_cell(mut self) -> bool {
        self.blanks() || self.peek().is_none_or(|b| b",;]}\n\r".contains(&b))
    }

    /// Whether the argument that starts here is closed by a parenthesis, and not by a comma.
    pub fn is_last_argument(self) -> bool {
        let mut depth = 0_usize;
        for byte in self.rest().bytes() {
            match byte {
                b',' | b')' if depth == 0 => return byte == b')',
                b'(' | b'[' => depth += 1,
                b')' | b']' => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        true
    }

    /// Passes a string, if one starts here, and returns what lies between its quotes.
    pub fn string(&mut self) -> Result<Option<&'a str>> {
        let Some(quote @ (b'\'' | b'"')) = self.peek() else { return Ok(None) };
        self.at += 1;
        let start = self.at;
        loop {
            match self.peek() {
                None | Some(b'\n' | b'\r') => return Err(self.expected("a closing quote")),
                Some(b) if b == quote && self.ahead(1) == Some(quote) => self.at += 2,
                Some(b) if b == quote => break,
                _ => self.at += 1,
            }
        }
        self.at += 1;
        Ok(Some(&self.text[start..self.at - 1]))
    }

    /// Passes a statement without running it.
    pub fn skip_statement(&mut self) -> Result<()> {
        let (mut depth, mut after_value) = (0_usize, false);
        loop {
            after_value &= !self.blanks();
            let Some(next) = self.rest().chars().next() else { return Ok(()) };
            match next {
                ';' | ',' | '\n' | '\r' if depth == 0 => return Ok(()),
                '\n' | '\r' => _ = self.newline(),
                '\'' | '"' if !after_value => _ = self.string()?,
                _ => self.at += next.len_utf8(),
            }
            match next {
                '(' | '[' | '{' => depth += 1,
                ')' | ']' | '}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            after_value = next.is_alphanumeric() || ")]}'._".contains(next);
        }
    }
}
