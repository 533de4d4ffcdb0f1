//! Tolerances by name.

use clap::Arg;
use feederscope::{Tolerances, study::StudyError};

use crate::{
    Result,
    arguments::{Arguments, option, usage},
};

type Setter = fn(Tolerances, f64) -> Tolerances;

const NAMES: [(&str, Setter); 6] = [
    ("voltage-offset", Tolerances::voltage_offset_percent),
    ("power-gain", Tolerances::power_gain_percent),
    ("impedance", Tolerances::impedance_percent),
    ("common-impedance", Tolerances::common_impedance_percent),
    ("ratio", Tolerances::ratio_percent),
    ("no-load", Tolerances::no_load_percent),
];

/// Sets some tolerances in percent, in order. The name `all` stands for each.
pub fn set<'a>(
    mut tolerances: Tolerances,
    settings: impl IntoIterator<Item = (&'a str, f64)>,
) -> std::result::Result<Tolerances, StudyError> {
    for (name, percent) in settings {
        let word = name.trim().to_lowercase().replace('_', "-");
        let mut named = NAMES.iter().filter(|one| word == one.0 || word == "all").peekable();
        if named.peek().is_none() {
            let names = NAMES.map(|one| one.0).join(", ");
            let cause = format!("no tolerance is named {name:?}: they are {names}, or all");
            return Err(StudyError::Usage(cause));
        }
        if !(percent.is_finite() && percent >= 0.0) {
            let cause = format!("the tolerance {name} is {percent}, and must be 0 or more percent");
            return Err(StudyError::Usage(cause));
        }
        tolerances = named.fold(tolerances, |tolerances, one| one.1(tolerances, percent));
    }
    Ok(tolerances)
}

/// The option of `check` and `place`, which trust the records unless it is given.
pub(crate) fn planning_option() -> Arg {
    let help = "Allow for records that are off by so many percent, with the names of `estimate`; the word\n\
                `typical` takes the defaults of learning. May be repeated [default: all=0]";
    option("tolerance", "NAME=PCT", help)
}

/// What that option says.
pub(crate) fn for_planning(arguments: &Arguments) -> Result<Tolerances> {
    Ok(read(arguments, Tolerances::exact())?.unwrap_or(Tolerances::exact()))
}

/// What each `--tolerance` makes of `usual`, if there is any. The word `typical` starts again from learning's defaults.
pub(crate) fn read(arguments: &Arguments, usual: Tolerances) -> Result<Option<Tolerances>> {
    let mut tolerances = None;
    for text in arguments.values::<String>("tolerance")?.iter().flat_map(|list| list.split(',')) {
        let setting = text.split_once('=').and_then(|(name, percent)| {
            Some((name, percent.trim_end_matches('%').trim().parse().ok()?))
        });
        tolerances = Some(match setting {
            Some(setting) => set(tolerances.unwrap_or(usual), [setting])?,
            None if text.trim() == "typical" => Tolerances::default(),
            None => {
                return Err(usage(format!(
                    "--tolerance takes NAME=PCT, as in ratio=0, not {text:?}"
                )));
            }
        });
    }
    Ok(tolerances)
}
