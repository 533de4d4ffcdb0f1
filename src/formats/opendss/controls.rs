//! What controls say of the elements that they work on. The controls themselves are not run.

use super::{
    circuit::Circuit,
    classes::Data,
    syntax::{MOST_CONDUCTORS, Said, Value},
    transformers::MOST_WINDINGS,
};

/// A `RegControl`.
#[derive(Debug, Clone, Default)]
pub(super) struct TapControl {
    /// The object of the transformer.
    pub transformer: Option<usize>,
    /// The winding whose tap moves, from 0.
    pub winding: usize,
}

impl TapControl {
    pub fn set(&mut self, name: &str, value: Value, circuit: &mut Circuit) -> Said<()> {
        match name {
            "transformer" => {
                let found = circuit.find("transformer", value.text);
                self.transformer = Some(
                    found.or_else(|cause| circuit.find("autotrans", value.text).or(Err(cause)))?,
                );
            }
            "winding" | "tapwinding" => self.winding = value.count(1, MOST_WINDINGS)? - 1,
            "tapnum" => {
                if let Some(Data::Transformer(own)) =
                    self.transformer.map(|k| &mut circuit.objects[k].data)
                {
                    own.windings
                        .get_mut(self.winding)
                        .ok_or("the transformer has no such winding")?
                        .move_to(value.number()?);
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// A `SwtControl`, `Fuse`, `Recloser` or `Relay`.
#[derive(Debug, Clone, Default)]
pub(super) struct Protection {
    /// The object that it opens and closes.
    pub switched: Option<usize>,
    terminal: usize,
    /// Whether its `Action` waits for the controls to be run, as a `SwtControl`'s does.
    is_delayed: bool,
    is_locked: bool,
    /// Whether it asks for its element to be open once controls are run.
    pub would_open: bool,
}

impl Protection {
    pub fn switch() -> Self {
        Self { is_delayed: true, ..Self::default() }
    }

    pub fn set(&mut self, name: &str, value: Value, circuit: &mut Circuit) -> Said<()> {
        let opens = |state: Value| state.starts_with('o') || state.starts_with('t');
        match name {
            "monitoredobj" | "switchedobj" => self.switched = Some(circuit.find_labelled(value)?),
            "monitoredterm" | "switchedterm" => self.terminal = value.count(1, MOST_WINDINGS)? - 1,
            "lock" => self.is_locked = value.yes(),
            "action" | "state" if self.is_locked => {}
            "normal" => self.would_open = opens(value),
            "action" if self.is_delayed => self.would_open = opens(value),
            "action" | "state" => {
                let Some(object) = self.switched.map(|k| &mut circuit.objects[k]) else {
                    return Ok(());
                };
                // A fuse has a state for each phase.
                let is_list = value.items().nth(1).is_some();
                for (phase, state) in value.items().enumerate().take(MOST_CONDUCTORS) {
                    object.switch(self.terminal, is_list.then_some(phase), opens(state));
                }
            }
            _ => {}
        }
        Ok(())
    }
}
