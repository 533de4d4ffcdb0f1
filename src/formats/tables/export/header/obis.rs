//! OBIS codes (IEC 62056-6-1), such as `1-0:1.8.0` for the register of imported energy.

use super::{Form, Part, Sign, VoltageBasis, words::Word};
use crate::{
    grid::Phase,
    metering::Quantity::{ActivePowerKw, CurrentA, ReactivePowerKvar, VoltagePu},
};

/// The medium of a code that has electricity's readings.
const ELECTRICITY: u8 = 1;

/// What a code says, and the unit that meters' displays and exports give it in.
pub(super) struct Code {
    pub words: Vec<Word>,
    pub unit: Option<Word>,
}

/// The code in a text, and the text without it. It is written `C.D.E`, `A-B:C.D.E*F` or `A.B.C.D.E.F`.
pub(super) fn take(text: &str) -> Option<(Code, String)> {
    let mut tokens = text.split(|c: char| !(c.is_ascii_digit() || ".:-*".contains(c)));
    tokens.find_map(|token| {
        let token = token.trim_matches(|c: char| !c.is_ascii_digit());
        let groups = token.split(['.', ':', '-', '*']).map(|group| group.parse::<u8>().ok());
        let (medium, [quantity, processing, tariff]) = match groups.collect::<Option<Vec<_>>>()?[..]
        {
            [c, d, e] | [c, d, e, _] if token.matches('.').count() >= 2 => (ELECTRICITY, [c, d, e]),
            [a, _, c, d, e] | [a, _, c, d, e, _] if token.matches('.').count() >= 2 => {
                (a, [c, d, e])
            }
            _ => return None,
        };
        let code = read(quantity, processing, tariff).filter(|_| medium == ELECTRICITY);
        Some((
            code.unwrap_or(Code { words: vec![Word::Foreign], unit: None }),
            text.replacen(token, " ", 1),
        ))
    })
}

/// `None` for what is no reading here, such as a maximum or a power factor.
fn read(quantity: u8, processing: u8, tariff: u8) -> Option<Code> {
    use Sign::{Consumption, Generation};
    // The codes of all phases together recur for each phase, twenty further on.
    let phase = match quantity / 20 {
        0 => None,
        number => Some(*Phase::WYE.get(usize::from(number) - 1)?),
    };
    let (read, direction) = match quantity % 20 {
        1 => (ActivePowerKw, Word::Direction(Consumption)),
        2 => (ActivePowerKw, Word::Direction(Generation)),
        3 | 5 | 6 => (ReactivePowerKvar, Word::Direction(Consumption)),
        4 | 7 | 8 => (ReactivePowerKvar, Word::Direction(Generation)),
        11 => (CurrentA, Word::Filler),
        12 => (VoltagePu, Word::Basis(VoltageBasis::LineToNeutral)),
        16 => (ActivePowerKw, Word::Net),
        _ => return None,
    };
    let is_power = read.power_part().is_some();
    let (form, counting) = match processing {
        8 if is_power => (Form::Energy, Word::Register(true)),
        9 | 29 if is_power => (Form::Energy, Word::Register(false)),
        // An instant's value with a last group is a harmonic.
        7 | 24 if tariff > 0 => return None,
        4 | 5 | 7 | 24 | 25 | 27 => {
            (if read == VoltagePu { Form::Volts } else { Form::Plain }, Word::Filler)
        }
        _ => return None,
    };
    let mut words = vec![Word::Names(read), direction, counting];
    words.extend(phase.map(Word::OnPhase));
    words.extend(match (quantity % 20, u16::from(tariff)) {
        (quadrant @ 5..=8, 0) => Some(Word::Part(Part::Concurrent(quadrant.into()))),
        (_, 0) => None,
        (5..=8, _) => return None,
        _ if !is_power => return None,
        (_, tariff) => Some(Word::Part(Part::Tariff(tariff))),
    });
    Some(Code { words, unit: Some(Word::Unit(read, form, 1.0)) })
}
