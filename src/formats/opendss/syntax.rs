//! The words of a command line, and the kinds of value that they spell.

use std::fmt;

use num_complex::Complex64;

/// A result whose error is a cause, to which the caller adds the file and line.
pub(super) type Said<T> = Result<T, String>;

/// The most conductors of one element: enough for two circuits with their neutrals and shield wires.
pub(super) const MOST_CONDUCTORS: usize = 16;

/// `name=value`, or a value that its position names.
#[derive(Debug, Clone, Copy)]
pub(super) struct Word<'a> {
    pub name: Option<&'a str>,
    pub value: Value<'a>,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Value<'a> {
    pub text: &'a str,
    /// Whether it stood in quotes or brackets, which makes a number an expression.
    pub quoted: bool,
}

/// The words of one line, up to its comment.
#[derive(Clone)]
pub(super) struct Words<'a>(&'a str);

impl<'a> Words<'a> {
    pub fn new(line: &'a str) -> Self {
        Self(line)
    }

    fn is_over(&mut self) -> bool {
        self.0 = self.0.trim_start();
        self.0.is_empty() || self.0.starts_with('!') || self.0.starts_with("//")
    }

    fn value(&mut self) -> Value<'a> {
        if self.is_over() {
            return Value { text: "", quoted: false };
        }
        let bytes = self.0.as_bytes();
        let closing = match bytes[0] {
            b'(' => ')',
            b'[' => ']',
            b'{' => '}',
            quote @ (b'"' | b'\'') => char::from(quote),
            _ => {
                let ends = |&(at, symbol): &(usize, char)| {
                    matches!(symbol, ',' | '=' | '!')
                        || symbol.is_whitespace()
                        || (symbol == '/' && bytes.get(at + 1) == Some(&b'/'))
                };
                let end = self.0.char_indices().find(ends).map_or(bytes.len(), |(at, _)| at);
                let text;
                (text, self.0) = self.0.split_at(end);
                return Value { text, quoted: false };
            }
        };
        // As in OpenDSS, the end of the line closes a bracket.
        let text;
        (text, self.0) = self.0[1..].split_once(closing).unwrap_or((&self.0[1..], ""));
        Value { text: text.trim(), quoted: true }
    }

    fn skip_mark(&mut self, mark: char) -> bool {
        self.0.trim_start().strip_prefix(mark).map(|rest| self.0 = rest).is_some()
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        if self.is_over() {
            return None;
        }
        let first = self.value();
        let word = if self.skip_mark('=') {
            Word { name: Some(first.text), value: self.value() }
        } else {
            Word { name: None, value: first }
        };
        self.skip_mark(',');
        Some(word)
    }
}

/// The position of the name that a word is, or else of the first one that it begins. Letter case is free.
pub(super) fn lookup(names: &[&str], word: &str) -> Option<usize> {
    let begins = |name: &&str| name.get(..word.len()).is_some_and(|n| n.eq_ignore_ascii_case(word));
    (names.iter().position(|name| name.eq_ignore_ascii_case(word)))
        .or_else(|| names.iter().position(begins).filter(|_| !word.is_empty()))
}

impl<'a> Value<'a> {
    fn expected<T>(self, what: impl fmt::Display) -> Said<T> {
        Err(format!("expected {what}, and found {self}"))
    }

    /// A finite number, or in brackets an expression in reverse Polish notation.
    pub fn number(self) -> Said<f64> {
        let number = self.text.parse().ok().or_else(|| self.quoted.then(|| self.evaluate())?);
        number.filter(|number| number.is_finite()).map_or_else(|| self.expected("a number"), Ok)
    }

    fn evaluate(self) -> Option<f64> {
        let mut stack: Vec<f64> = Vec::new();
        for item in self.items() {
            if let Ok(number) = item.text.parse() {
                stack.push(number);
                continue;
            }
            let operator = item.text.to_ascii_lowercase();
            if operator == "pi" {
                stack.push(std::f64::consts::PI);
                continue;
            }
            let x = stack.pop()?;
            let result = match operator.as_str() {
                "+" => stack.pop()? + x,
                "-" => stack.pop()? - x,
                "*" => stack.pop()? * x,
                "/" => stack.pop()? / x,
                "^" => stack.pop()?.powf(x),
                "atan2" => stack.pop()?.atan2(x).to_degrees(),
                "swap" => std::mem::replace(stack.last_mut()?, x),
                "sqr" => x * x,
                "sqrt" => x.sqrt(),
                "inv" => x.recip(),
                "ln" => x.ln(),
                "log10" => x.log10(),
                "exp" => x.exp(),
                "sin" => x.to_radians().sin(),
                "cos" => x.to_radians().cos(),
                "tan" => x.to_radians().tan(),
                "asin" => x.asin().to_degrees(),
                "acos" => x.acos().to_degrees(),
                "atan" => x.atan().to_degrees(),
                _ => return None,
            };
            stack.push(result);
        }
        stack.pop()
    }

    pub fn positive(self) -> Said<f64> {
        self.number().and_then(|number| {
            if number > 0.0 { Ok(number) } else { self.expected("a positive number") }
        })
    }

    pub fn percent(self) -> Said<f64> {
        Ok(self.number()? / 100.0)
    }

    /// A whole number from `least` to `most`.
    pub fn count(self, least: usize, most: usize) -> Said<usize> {
        let number = self.number()?.round();
        if (least as f64..=most as f64).contains(&number) {
            Ok(number as usize)
        } else {
            self.expected(format_args!("a whole number from {least} to {most}"))
        }
    }

    pub fn conductors(self) -> Said<usize> {
        self.count(1, MOST_CONDUCTORS)
    }

    pub fn starts_with(self, letter: char) -> bool {
        self.text.chars().next().is_some_and(|first| first.eq_ignore_ascii_case(&letter))
    }

    /// As in OpenDSS, whatever does not begin like "yes" or "true" is no.
    pub fn yes(self) -> bool {
        self.starts_with('y') || self.starts_with('t')
    }

    /// The position of one of `choices`, which may be cut short.
    pub fn choice(self, choices: &[&str]) -> Said<usize> {
        lookup(choices, self.text)
            .map_or_else(|| self.expected(format_args!("one of {}", choices.join(", "))), Ok)
    }

    pub fn is_delta(self) -> Said<bool> {
        match self.text.to_ascii_lowercase().as_bytes() {
            [b'd', ..] | [b'l', b'l', ..] => Ok(true),
            [b'w' | b'y', ..] | [b'l', b'n', ..] => Ok(false),
            _ => self.expected("wye or delta"),
        }
    }

    /// The metres of a unit of length, or `None` for "none". OpenDSS reads its first two letters.
    pub fn unit(self) -> Said<Option<f64>> {
        Ok(Some(match self.text.to_ascii_lowercase().as_bytes() {
            [b'n', b'o', ..] => return Ok(None),
            [b'm', b'i', ..] => 1609.344,
            [b'k', b'f', ..] => 304.8,
            [b'k', b'm', ..] => 1000.0,
            [b'm'] | [b'm', b'e', ..] => 1.0,
            [b'f', b't' | b'e', ..] => 0.3048,
            [b'i', b'n', ..] => 0.0254,
            [b'c', b'm', ..] => 0.01,
            [b'm', b'm', ..] => 0.001,
            _ => return self.expected("one of mi, kft, km, m, ft, in, cm, mm, none"),
        }))
    }

    /// The items of an array.
    pub fn items(self) -> impl Iterator<Item = Value<'a>> {
        Words::new(self.text).map(|word| word.value).filter(|value| !value.text.is_empty())
    }

    pub fn numbers(self) -> Said<Vec<f64>> {
        if Words::new(self.text).next().is_some_and(|word| word.name.is_some()) {
            return Err(format!(
                "an array from a file, {self}, is not read; write its numbers out"
            ));
        }
        self.items().map(Value::number).collect()
    }

    pub fn complex(self) -> Said<Complex64> {
        match self.numbers()?[..] {
            [re] => Ok(re.into()),
            [re, im] => Ok(Complex64::new(re, im)),
            _ => self.expected("[r, x]"),
        }
    }

    /// A symmetric matrix by rows, from its lower triangle or all of it. If `sparse`, what it leaves out is zero.
    pub fn matrix(self, order: usize, sparse: bool) -> Said<Vec<f64>> {
        let row = |text| Value { text, quoted: true }.numbers();
        let mut rows = self.text.split('|').map(row).collect::<Said<Vec<_>>>()?;
        if let [all] = &rows[..] {
            if all.len() == order * order {
                rows = all.chunks(order).map(<[f64]>::to_vec).collect();
            } else if all.len() == order * (order + 1) / 2 {
                rows = (0..order).map(|i| all[i * (i + 1) / 2..][..=i].to_vec()).collect();
            }
        }
        let entry = |k: usize| {
            let (i, j) = (k / order, k % order);
            rows.get(i.max(j)).and_then(|row| row.get(i.min(j))).copied().or(sparse.then_some(0.0))
        };
        let entries: Option<_> = (0..order * order).map(entry).collect();
        entries.map_or_else(
            || self.expected(format_args!("a matrix of {order} rows, one for each phase")),
            Ok,
        )
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 60;
        let more = if self.text.chars().nth(SHOWN).is_some() { "…" } else { "" };
        write!(f, "`{:.SHOWN$}{more}`", self.text)
    }
}
