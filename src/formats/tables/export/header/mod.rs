//! What a column's name says of its quantity, unit, sign and phase.

mod obis;
mod words;

use self::words::{Word, lookup};
use super::{Sign, VoltageBasis};
use crate::{
    grid::Phase,
    metering::Quantity::{
        self, ActivePowerKw as P, CurrentA as I, ReactivePowerKvar as Q, VoltagePu as V,
    },
};

/// What a column's name amounts to.
#[derive(Debug, PartialEq)]
pub(super) enum Meaning {
    Reads(Column),
    /// It is about a reading, and this is why it cannot be used.
    Unclear(String),
    /// It is something else, such as a remark or a maximum.
    Other,
}

/// A column of readings.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Column {
    pub quantity: Quantity,
    pub form: Form,
    /// The factor to volts, amperes, kW or kWh.
    pub scale: f64,
    pub sign: Option<Sign>,
    pub basis: Option<VoltageBasis>,
    pub phase: Option<Phase>,
    /// For energy: whether it runs on from row to row.
    pub is_register: Option<bool>,
    pub interval_s: Option<f64>,
    pub part: Option<Part>,
    /// Whether it is known to be import less export.
    pub is_net: bool,
    pub is_unit_assumed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Form {
    Plain,
    Volts,
    Energy,
}

/// One of several registers that add up to a direction's energy.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    /// Of its kind, one counts at a time.
    Tariff(u16),
    /// All of its kind count at once, as circuits and quadrants do.
    Concurrent(u16),
}

impl Column {
    /// What tells a meter's registers apart, in the order in which they are taken: power before energy.
    pub fn kind(&self) -> impl Ord + use<> {
        let (sign, basis) = (self.sign.map(|sign| sign as u8), self.basis.map(|basis| basis as u8));
        let reading = (self.quantity.is_voltage(), self.quantity, self.phase);
        (reading, sign, self.part, self.form as u8, self.is_register, basis, self.is_net)
    }

    /// Whether it is a power whose sign only the caller can give.
    pub fn lacks_sign(&self) -> bool {
        self.quantity.power_part().is_some() && self.sign.is_none() && !self.is_net
    }
}

/// Longer names are remarks. The bound keeps the search for words in them short.
const LONGEST_NAME: usize = 200;

/// No spelling of a word has more letters.
const LONGEST_WORD: usize = 16;

/// The most words that one phrase, such as `line to neutral`, is joined from.
const LONGEST_PHRASE: usize = 3;

/// What is spelt in another way before a name is cut into words.
const SPELT_OUT: [(&str, &str); 8] = [
    ("−", "-"),
    ("kilowatt", "kw"),
    ("kw-hour", "kwh"),
    ("kw hour", "kwh"),
    ("kwhs", "kwh"),
    ("half hourly", "30min"),
    ("half hour", "30min"),
    ("kwh/hh (per 30min)", "kwh 30min"),
];

/// Why a name that is about a reading gives none, where a register's name or a unit's cell may yet.
pub(super) const NO_UNIT: &str = "has no unit";

/// The words of one text.
#[derive(Default)]
struct Wording {
    words: Vec<Word>,
    /// Its first word that is not known.
    unknown: Option<String>,
    interval_s: Option<f64>,
    /// The unit that its OBIS code usually comes in.
    usual_unit: Option<Word>,
}

/// The words of a name and its row of units. `has_vb` says that `Va` is a voltage and not volt-amperes.
pub(super) fn meaning(name: &str, has_vb: bool) -> Meaning {
    let wording = Wording::of(name, has_vb);
    let has_unit =
        wording.words.iter().any(|word| matches!(word, Word::Unit(..) | Word::Letter('v')));
    match (wording.unknown.clone(), wording.meaning()) {
        (None, meaning) | (_, meaning @ Meaning::Other) => meaning,
        (Some(word), _) if has_unit => {
            Meaning::Unclear(format!("has the word {word:?}, whose meaning is not known"))
        }
        _ => Meaning::Other,
    }
}

/// What the cells that name a value's register and unit say, with the name of its column for what they leave
/// open. Words that are not known are passed over, and the first of them is returned.
pub(super) fn meaning_of_cells(cells: &[&str], name: &str) -> (Meaning, Option<String>) {
    let mut all = Wording::default();
    for cell in cells {
        let mut wording = Wording::of(cell, true);
        // A register's name may have a unit too, and the first one holds.
        wording.words.retain(|word| !(matches!(word, Word::Unit(..)) && all.says(word)));
        all.add(wording);
    }
    let mut named = Wording::of(name, true);
    let has_unit = all.words.iter().any(|word| matches!(word, Word::Unit(..) | Word::Letter('v')));
    let is_of_unit =
        |word: &Word| matches!(word, Word::Names(_) | Word::AnyPower | Word::Letter(_));
    named.words.retain(|word| !(all.says(word) || (has_unit && is_of_unit(word))));
    all.add(named);
    (all.meaning(), all.unknown)
}

/// Whether a cell consists of known words that tell registers apart, such as `Export`, `kvarh` or `1.8.0`.
pub(super) fn names_register(cell: &str) -> bool {
    let is_telling =
        |word: &Word| matches!(word, Word::Direction(_) | Word::Names(_) | Word::Unit(..));
    // A date with points looks like an OBIS code.
    let is_date = cell.split('.').map(str::len).eq([2, 2, 2]);
    let wording = Wording::of(cell, true);
    cell.len() > 1 && !is_date && wording.unknown.is_none() && wording.words.iter().any(is_telling)
}

/// Whether a name has a word for voltage.
pub(super) fn names_voltage(name: &str) -> bool {
    Wording::of(name, true).words.contains(&Word::Names(V))
}

/// The unit of power or energy that a text mentions, as it spells it.
pub(super) fn unit_in(text: &str) -> Option<String> {
    let is_unit =
        |chunk: &String| chunk.len() > 1 && matches!(lookup(chunk), Some(Word::Unit(P | Q, ..)));
    chunks(text).into_iter().find(is_unit)
}

/// The word or the two words that name a tariff in a text.
pub(super) fn tariff_in(text: &str) -> Option<String> {
    let chunks = chunks(text);
    let mut phrases = [2, 1].into_iter().flat_map(|count| chunks.windows(count));
    let is_tariff = |phrase: &&[String]| {
        matches!(lookup(&phrase.concat()), Some(Word::Part(Part::Tariff(_)) | Word::Peak(_)))
    };
    phrases.find(is_tariff).map(|phrase| phrase.join(" "))
}

impl Wording {
    fn of(text: &str, has_vb: bool) -> Self {
        if text.len() > LONGEST_NAME {
            return Self { words: vec![Word::Foreign], ..Self::default() };
        }
        let Some((code, rest)) = obis::take(text) else { return read_words(text, has_vb) };
        // The code says what is read, in whatever language the rest does.
        let mut wording = read_words(&rest, has_vb);
        wording.words.retain(|word| matches!(word, Word::Unit(..) | Word::Letter('v')));
        wording.words.extend(code.words);
        Self { unknown: None, usual_unit: code.unit, ..wording }
    }

    /// Whether it has a word for the same aspect.
    fn says(&self, word: &Word) -> bool {
        self.words.iter().any(|own| std::mem::discriminant(own) == std::mem::discriminant(word))
    }

    fn add(&mut self, other: Self) {
        self.words.extend(other.words);
        self.unknown = self.unknown.take().or(other.unknown);
        self.interval_s = self.interval_s.or(other.interval_s);
        self.usual_unit = self.usual_unit.or(other.usual_unit);
    }

    fn meaning(&self) -> Meaning {
        let mut words = settle_letters(self.words.clone());
        let assumed =
            self.usual_unit.filter(|_| !words.iter().any(|word| matches!(word, Word::Unit(..))));
        words.extend(assumed);
        let is_energy = words.iter().any(|word| matches!(word, Word::Unit(_, Form::Energy, _)));
        let is_power = is_energy || words.iter().any(|word| matches!(word, Word::Unit(P | Q, ..)));
        let is_foreign = |word: &Word| match word {
            Word::Peak(_) => !is_energy,
            Word::Part(_) => !is_power && self.usual_unit.is_none(),
            _ => *word == Word::Foreign,
        };
        if words.iter().any(is_foreign) {
            return Meaning::Other;
        }
        match combine(&words, self.interval_s) {
            Ok(Meaning::Reads(column)) => {
                Meaning::Reads(Column { is_unit_assumed: assumed.is_some(), ..column })
            }
            other => other.unwrap_or_else(|cause| Meaning::Unclear(cause.into())),
        }
    }
}

fn read_words(name: &str, has_vb: bool) -> Wording {
    let mut chunks = chunks(name);
    let interval_s = take_duration(&mut chunks);
    let (mut words, mut unknown) = (Vec::new(), None);
    let mut rest = &chunks[..];
    while let Some(chunk) = rest.first() {
        let phrase = (1..=LONGEST_PHRASE.min(rest.len())).rev().find_map(|count| {
            // `kV A` is no kVA, so a unit is joined only to its prefix, as in `k Wh`.
            let word = lookup(&rest[..count].concat())?;
            let may_join = match word {
                Word::Unit(..) => ["k", "m", "p", "per"].contains(&chunk.as_str()),
                _ => matches!(
                    word,
                    Word::Basis(_)
                        | Word::OnPhase(_)
                        | Word::Direction(_)
                        | Word::Part(_)
                        | Word::Peak(_)
                ),
            };
            (count == 1 || may_join).then_some((count, vec![word]))
        });
        let (count, found) = phrase.unwrap_or_else(|| match chunk.as_str() {
            "va" if !has_vb => (1, vec![Word::Foreign]),
            _ => (1, symbol(chunk).or_else(|| run_together(chunk)).unwrap_or_default()),
        });
        if found.is_empty() {
            unknown = unknown.or(Some(chunk));
        }
        words.extend(found);
        rest = &rest[count..];
    }
    Wording { words, unknown: unknown.cloned(), interval_s, usual_unit: None }
}

/// The runs of letters and digits, in lower case. `A+`, `-P` and the like are spelt out.
fn chunks(name: &str) -> Vec<String> {
    let spell = |piece: &str| {
        let (letter, sign) = match *piece.as_bytes() {
            [sign @ (b'+' | b'-'), letter] | [letter, sign @ (b'+' | b'-')] => (letter, sign),
            _ if piece.ends_with('+') => return format!("{piece} plus"),
            _ if piece.ends_with('-') && piece.len() > 1 => return format!("{piece} minus"),
            _ => return piece.to_owned(),
        };
        let part = match letter {
            b'a' | b'p' => "active",
            b'r' | b'q' => "reactive",
            _ => return piece.to_owned(),
        };
        format!("{part} {}", if sign == b'+' { "plus" } else { "minus" })
    };
    let name =
        SPELT_OUT.iter().fold(name.to_lowercase(), |name, (long, short)| name.replace(long, short));
    let pieces: Vec<_> =
        name.split(|c: char| !(c.is_alphanumeric() || "+-".contains(c))).map(spell).collect();
    let runs = pieces.iter().flat_map(|piece| piece.split(|c: char| !c.is_alphanumeric()));
    runs.filter(|run| !run.is_empty()).map(str::to_owned).collect()
}

/// The seconds in a unit of time.
pub(super) fn seconds_in(unit: &str) -> Option<f64> {
    match unit {
        "s" | "sec" | "seconds" => Some(1.0),
        "min" | "mins" | "minute" | "minutes" => Some(60.0),
        "h" | "hour" | "hours" => Some(3600.0),
        _ => None,
    }
}

/// Takes out `15min` or `15 min`.
fn take_duration(chunks: &mut Vec<String>) -> Option<f64> {
    let spans = (0..chunks.len()).flat_map(|start| [start..start + 1, start..start + 2]);
    let (span, seconds) = spans.into_iter().find_map(|span| {
        let text = chunks.get(span.clone())?.concat();
        let (count, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
        Some((
            span,
            f64::from(count.parse::<u16>().ok().filter(|&count| count > 0)?) * seconds_in(unit)?,
        ))
    })?;
    chunks.drain(span);
    Some(seconds)
}

/// A symbol with its subscript: `Vab`, `U1`, `Vln`, `Ia`, `Vpu`, `PkW`.
fn symbol(chunk: &str) -> Option<Vec<Word>> {
    let (letter, subscript) =
        chunk.split_at_checked(1).filter(|(letter, _)| "vuipq".contains(letter))?;
    let subscript = match subscript {
        "a" => Word::OnPhase(Phase::A),
        _ => lookup(subscript).or_else(|| {
            lookup(&format!("l{subscript}")).filter(|_| subscript.starts_with(['1', '2', '3']))
        })?,
    };
    matches!(subscript, Word::OnPhase(_) | Word::Basis(_) | Word::Unit(..))
        .then_some(vec![lookup(letter)?, subscript])
}

/// Words without spaces, as in `ActivePowerKW`. Only the last may be a single letter.
fn run_together(chunk: &str) -> Option<Vec<Word>> {
    // For each length, the fewest words that spell that much of the chunk.
    let mut spelt: Vec<Option<Vec<Word>>> = vec![Some(Vec::new())];
    for end in 1..=chunk.len() {
        let ways = (end.saturating_sub(LONGEST_WORD)..end)
            .filter(|start| end - start > 1 || (end == chunk.len() && end > 4));
        let ways = ways.filter_map(|start| {
            // The short names of tariffs end too many other words, as in `percent`.
            let word = lookup(chunk.get(start..end)?).filter(|word| {
                end - start > 2
                    || !matches!(word, Word::Part(_))
                    || chunk.as_bytes()[end - 1].is_ascii_digit()
            });
            Some([spelt[start].as_deref()?, &[word?]].concat())
        });
        spelt.push(ways.min_by_key(Vec::len));
    }
    spelt.pop()?
}

/// `V` is volts unless there is another unit. `A` is amperes for a current, and else a phase.
fn settle_letters(mut words: Vec<Word>) -> Vec<Word> {
    let has = |words: &[Word], test: fn(&Word) -> bool| words.iter().any(test);
    for index in (0..words.len()).rev() {
        let has_unit = has(&words, |word| matches!(word, Word::Unit(..)));
        let is_other = has(&words, |word| {
            matches!(word, Word::Letter('v') | Word::Names(V | P | Q) | Word::AnyPower)
        });
        words[index] = match words[index] {
            Word::Letter('v') if has_unit => Word::Names(V),
            Word::Letter('v') => Word::Unit(V, Form::Volts, 1.0),
            Word::Letter(_) if has_unit || is_other => Word::OnPhase(Phase::A),
            Word::Letter(_) => Word::Unit(I, Form::Plain, 1.0),
            word => word,
        };
    }
    words
}

/// What the words say of one aspect, on which they must agree.
fn agreed<T: PartialEq>(
    words: &[Word],
    aspect: impl Fn(Word) -> Option<T>,
) -> Result<Option<T>, &'static str> {
    let mut said = words.iter().filter_map(|&word| aspect(word));
    let first = said.next();
    if said.all(|other| Some(other) == first) {
        Ok(first)
    } else {
        Err("has words that contradict each other")
    }
}

fn combine(words: &[Word], interval_s: Option<f64>) -> Result<Meaning, &'static str> {
    macro_rules! aspect {
        ($pattern:pat => $value:expr) => {
            agreed(words, |word| if let $pattern = word { Some($value) } else { None })?
        };
    }
    let Some((quantity, form, scale)) =
        aspect!(Word::Unit(quantity, form, scale) => (quantity, form, scale))
    else {
        let is_reading = words
            .iter()
            .any(|word| matches!(word, Word::Names(_) | Word::AnyPower | Word::Direction(_)));
        return if is_reading { Err(NO_UNIT) } else { Ok(Meaning::Other) };
    };
    if words.iter().any(|word| {
        matches!(word, Word::Names(named) if *named != quantity)
            || (*word == Word::AnyPower && quantity == V)
    }) {
        return Err("has a unit that does not fit its quantity");
    }
    let phase = aspect!(Word::OnPhase(phase) => phase);
    let of_phase = phase.map(|phase| {
        if phase.is_delta() { VoltageBasis::LineToLine } else { VoltageBasis::LineToNeutral }
    });
    let basis = aspect!(Word::Basis(basis) => basis);
    if basis.is_some() && of_phase.is_some() && basis != of_phase {
        return Err("has words that contradict each other");
    }
    let part = aspect!(Word::Part(part) | Word::Peak(part) => part);
    if part.is_none() && words.contains(&Word::Rate) {
        return Err("may be a price, as it names no tariff");
    }
    Ok(Meaning::Reads(Column {
        quantity,
        form,
        scale,
        sign: aspect!(Word::Direction(sign) => sign).filter(|_| quantity.power_part().is_some()),
        basis: basis.or(of_phase),
        phase,
        is_register: aspect!(Word::Register(is_register) => is_register)
            .or(interval_s.map(|_| false))
            .filter(|_| form == Form::Energy),
        interval_s,
        part,
        is_net: words.contains(&Word::Net),
        is_unit_assumed: false,
    }))
}
