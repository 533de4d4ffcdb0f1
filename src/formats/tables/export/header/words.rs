//! The words that the names of columns and registers are made of.

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use super::{Form, Part, Sign, VoltageBasis};
use crate::{
    grid::Phase,
    metering::Quantity::{
        self, ActivePowerKw as P, CurrentA as I, ReactivePowerKvar as Q, VoltagePu as V,
    },
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Word {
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
    /// It names a tariff, a quadrant or a circuit.
    Part(Part),
    /// It names a tariff if it is about energy, and else a maximum.
    Peak(Part),
    /// `tariff` or `rate`, which says nothing beside a tariff's name, and alone means a price.
    Rate,
    /// The value is import less export.
    Net,
    Filler,
    /// It makes the column something other than a reading.
    Foreign,
}

const fn tariff(number: u16) -> Word {
    Word::Part(Part::Tariff(number))
}

const WORDS: &[(Word, &str)] = &[
    (Word::Unit(V, Form::Plain, 1.0), "pu perunit"),
    (Word::Unit(V, Form::Volts, 1.0), "volt volts"),
    (Word::Unit(V, Form::Volts, 1e3), "kv"),
    (Word::Unit(I, Form::Plain, 1.0), "amp amps ampere amperes"),
    (Word::Unit(I, Form::Plain, 1e3), "ka"),
    (Word::Unit(P, Form::Plain, 1e-3), "w watt watts"),
    (Word::Unit(P, Form::Plain, 1.0), "kw kws"),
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
    (
        Word::Names(V),
        "voltage u vm vrms urms spannung spanning tension tensión tensão tensione spenning",
    ),
    (Word::Names(I), "current i irms"),
    (Word::Names(P), "active real p actief actieve wirk activa"),
    (Word::Names(Q), "reactive q reactief reactieve réactive blind reactiva"),
    (
        Word::AnyPower,
        "power energy energie leistung arbeit vermogen énergie energia energía puissance potencia",
    ),
    (
        Word::Direction(Sign::Consumption),
        "import imported imp consumption consumed load usage delivered del inductive ind lagging lag plus forward afname verbruik levering bezug verbrauch inductief induktiv consommation soutirage consumo offtake prélèvement prelevement netzbezug forbruk forbrug förbrukning kulutus consommée",
    ),
    (
        Word::Direction(Sign::Generation),
        "export exported exp generation generated production produced injection injected feedin received rec capacitive cap leading lead minus reverse injectie teruglevering einspeisung capacitief kapazitiv surplus netzeinspeisung erzeugung productie produksjon produktion tuotanto injeção vertido",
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
    (Word::Register(true), "register cumulative accumulated counter index meterstand zählerstand"),
    (Word::Register(false), "interval delta"),
    (Word::Letter('a'), "a"),
    (Word::Letter('v'), "v"),
    (
        Word::Filler,
        "net total sum avg average mean rms magnitude instantaneous inst demand measured",
    ),
    (Word::Filler, "value reading read meter phase in per positive"),
    (Word::Filler, "volume quantity amount wert waarde electric electricity registado"),
    (tariff(1), "t1 tariff1 tarif1 tarief1 rate1"),
    (tariff(2), "t2 tariff2 tarif2 tarief2 rate2"),
    (tariff(3), "t3 tariff3 tarif3 tarief3 rate3"),
    (tariff(4), "t4 tariff4 tarif4 tarief4 rate4"),
    (tariff(5), "t5 tariff5 rate5"),
    (tariff(6), "t6 tariff6 rate6"),
    (tariff(101), "day dag jour ht hp high normal normaal"),
    (tariff(102), "night nacht nuit nt hc low dal"),
    (tariff(103), "shoulder"),
    (Word::Peak(Part::Tariff(104)), "peak onpeak piek"),
    (Word::Peak(Part::Tariff(105)), "offpeak"),
    (Word::Peak(Part::Tariff(106)), "midpeak partpeak"),
    (Word::Part(Part::Concurrent(0)), "controlledload"),
    (Word::Rate, "tariff tarif tarief rate"),
    (Word::Foreign, "gas water heat therms ccf m3 m³"),
    (Word::Foreign, "max maximum min minimum nominal rated contracted limit forecast"),
    (Word::Foreign, "apparent kva mva kvah factor pf angle deg thd unbalance frequency hz neutral"),
    (Word::Foreign, "price cost status quality flag unit units type class level id name"),
    (Word::Foreign, "sigma std error"),
];

pub(super) fn lookup(text: &str) -> Option<Word> {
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
