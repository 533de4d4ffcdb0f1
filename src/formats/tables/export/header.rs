//! What a column's name says of its quantity, unit, sign and phase.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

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
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Form {
    Plain,
    Volts,
    Energy,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Word {
    Unit(Quantity, Form, f64),
    Names(Quantity),
    /// `power` or `energy`, which may be active or reactive.
    AnyPower,
    Direction(Sign),
    Basis(VoltageBasis),
    OnPhase(Phase),
    Register(bool),
    /// `A` and `V`, whose meaning depends on the other words.
    Letter(char),
    Filler,
    /// It makes the column something other than a reading.
    Foreign,
}

const WORDS: [(Word, &str); 42] = [
    (Word::Unit(V, Form::Plain, 1.0), "pu perunit"),
    (Word::Unit(V, Form::Volts, 1.0), "volt volts"),
    (Word::Unit(V, Form::Volts, 1e3), "kv"),
    (Word::Unit(I, Form::Plain, 1.0), "amp amps ampere amperes"),
    (Word::Unit(I, Form::Plain, 1e3), "ka"),
    (Word::Unit(P, Form::Plain, 1e-3), "w watt watts"),
    (Word::Unit(P, Form::Plain, 1.0), "kw"),
    (Word::Unit(P, Form::Plain, 1e3), "mw"),
    (Word::Unit(Q, Form::Plain, 1e-3), "var vars"),
    (Word::Unit(Q, Form::Plain, 1.0), "kvar"),
    (Word::Unit(Q, Form::Plain, 1e3), "mvar"),
    (Word::Unit(P, Form::Energy, 1e-3), "wh"),
    (Word::Unit(P, Form::Energy, 1.0), "kwh"),
    (Word::Unit(P, Form::Energy, 1e3), "mwh"),
    (Word::Unit(Q, Form::Energy, 1e-3), "varh"),
    (Word::Unit(Q, Form::Energy, 1.0), "kvarh"),
    (Word::Unit(Q, Form::Energy, 1e3), "mvarh"),
    (Word::Names(V), "voltage u vm vrms urms"),
    (Word::Names(I), "current i irms"),
    (Word::Names(P), "active real p"),
    (Word::Names(Q), "reactive q"),
    (Word::AnyPower, "power energy"),
    (
        Word::Direction(Sign::Consumption),
        "import imported imp consumption consumed load usage delivered del inductive ind lagging lag plus",
    ),
    (
        Word::Direction(Sign::Generation),
        "export exported exp generation generated production produced injection injected feedin received rec capacitive cap leading lead minus",
    ),
    (Word::Basis(VoltageBasis::LineToLine), "ll linetoline phasetophase lineline"),
    (
        Word::Basis(VoltageBasis::LineToNeutral),
        "ln lg linetoneutral phasetoneutral linetoground lineneutral",
    ),
    (Word::OnPhase(Phase::A), "l1 l1n an phasea phase1"),
    (Word::OnPhase(Phase::B), "l2 l2n bn phaseb phase2 b"),
    (Word::OnPhase(Phase::C), "l3 l3n cn phasec phase3 c"),
    (Word::OnPhase(Phase::AB), "ab l1l2 l12"),
    (Word::OnPhase(Phase::BC), "bc l2l3 l23"),
    (Word::OnPhase(Phase::CA), "ca l3l1 l31"),
    (Word::Register(true), "register cumulative accumulated counter index"),
    (Word::Register(false), "interval delta"),
    (Word::Letter('a'), "a"),
    (Word::Letter('v'), "v"),
    (
        Word::Filler,
        "net total sum avg average mean rms magnitude instantaneous inst demand measured",
    ),
    (Word::Filler, "value reading read meter phase in per positive"),
    (Word::Foreign, "max maximum min minimum peak nominal rated contracted limit forecast"),
    (Word::Foreign, "apparent kva mva kvah factor pf angle deg thd unbalance frequency hz neutral"),
    (Word::Foreign, "price cost status quality flag unit units type class level id name"),
    (Word::Foreign, "sigma std error"),
];

/// Longer names are remarks. The bound keeps the search for words in them short.
const LONGEST_NAME: usize = 200;

/// No spelling in [`WORDS`] has more letters.
const LONGEST_WORD: usize = 16;

/// The most words that one phrase, such as `line to neutral`, is joined from.
const LONGEST_PHRASE: usize = 3;

fn lookup(text: &str) -> Option<Word> {
    static BY_SPELLING: LazyLock<FxHashMap<&str, Word>> = LazyLock::new(|| {
        WORDS
            .iter()
            .flat_map(|&(word, spellings)| {
                spellings.split(' ').map(move |spelling| (spelling, word))
            })
            .collect()
    });
    BY_SPELLING.get(text).copied()
}

/// The words of a name and its row of units. `has_vb` says that `Va` is a voltage and not volt-amperes.
pub(super) fn meaning(name: &str, has_vb: bool) -> Meaning {
    if name.len() > LONGEST_NAME {
        return Meaning::Other;
    }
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
                _ => matches!(word, Word::Basis(_) | Word::OnPhase(_) | Word::Direction(_)),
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
    if words.contains(&Word::Foreign) {
        return Meaning::Other;
    }
    let has_unit = words.iter().any(|word| matches!(word, Word::Unit(..) | Word::Letter('v')));
    match unknown {
        Some(word) if has_unit => {
            Meaning::Unclear(format!("has the word {word:?}, whose meaning is not known"))
        }
        Some(_) => Meaning::Other,
        None => combine(&settle_letters(words), interval_s)
            .unwrap_or_else(|cause| Meaning::Unclear(cause.into())),
    }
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
    let name = name.to_lowercase().replace('−', "-");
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
            Some([spelt[start].as_deref()?, &[lookup(chunk.get(start..end)?)?]].concat())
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
        return if is_reading { Err("has no unit") } else { Ok(Meaning::Other) };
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
    Ok(Meaning::Reads(Column {
        quantity,
        form,
        scale,
        sign: aspect!(Word::Direction(sign) => sign),
        basis: basis.or(of_phase),
        phase,
        is_register: aspect!(Word::Register(is_register) => is_register)
            .or(interval_s.map(|_| false)),
        interval_s,
    }))
}
