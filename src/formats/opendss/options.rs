//! The options of `Set` and `Solve` that bear on the circuit.

use super::{
    circuit::Circuit,
    classes::Data,
    line_constants::Earth,
    syntax::{Said, Value},
};

/// OpenDSS's limits of a normal voltage, of which a script may change only one.
const NORMAL_VOLTAGE_PU: (f64, f64) = (0.95, 1.05);

pub(super) fn set(circuit: &mut Circuit, option: &str, value: Value) -> Said<()> {
    let settings = &mut circuit.settings;
    match option {
        "defaultbasefrequency" | "basefrequency" => settings.frequency_hz = value.positive()?,
        "frequency" if value.positive()? != settings.frequency_hz => {
            let (own, other) = (settings.frequency_hz, value.text);
            circuit.note(format!("the circuit is taken at its base frequency of {own} Hz, not at {other} Hz"));
        }
        "earthmodel" => settings.earth = Earth::named(value)?,
        "loadmult" => settings.load_factor = value.number()?,
        "genmult" => settings.generator_factor = value.number()?,
        "normvminpu" => settings.limits_pu.get_or_insert(NORMAL_VOLTAGE_PU).0 = value.number()?,
        "normvmaxpu" => settings.limits_pu.get_or_insert(NORMAL_VOLTAGE_PU).1 = value.number()?,
        "voltagebases" => {
            // A zero ends the list.
            let bases: Vec<f64> = value.numbers()?.into_iter().take_while(|&kv| kv > 0.0).collect();
            settings.voltage_bases_kv = Some(bases).filter(|bases| !bases.is_empty());
        }
        "allocationfactors" | "cfactors" => {
            let property = option.trim_end_matches('s');
            for object in &mut circuit.objects {
                if let Data::Load(load) = &mut object.data {
                    load.set(property, value)?;
                    load.settle();
                }
            }
        }
        "mode" if !value.starts_with('s') => circuit.note(format!(
            "the solution mode {value} is not run: loads and generators have their rated power, without their shapes"
        )),
        "year" if value.number()? > 1.0 => return Err("the growth of loads is not modelled; use LoadMult".into()),
        "cktmodel" if value.starts_with('p') => return Err("only the multiphase model is read".into()),
        "longlinecorrection" if value.yes() => return Err("lines are π sections, without it".into()),
        _ => {}
    }
    Ok(())
}
