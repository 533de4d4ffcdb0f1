//! Turns the objects into series elements, shunts and injections, on the nodes that they are connected to.

use num_complex::Complex64;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    circuit::{BusData, Circuit, Object, Terminal},
    classes::{CLASSES, Data},
    dense::Dense,
    lines::Solved,
    loads::{Connection, Injection},
    series::{Conductor, Nodal, Rating, STAR, Series, explicit_neutral},
    sources::VoltageSource,
    syntax::Said,
};
use crate::{error::Result, grid::BranchKind};

pub(super) struct Parts<'a> {
    pub circuit: &'a Circuit,
    /// The script's buses, and then the star buses of three-winding transformers.
    pub buses: Vec<BusData>,
    /// Whether an enabled element is connected to each.
    pub is_used: Vec<bool>,
    pub series: Vec<Series<'a>>,
    pub shunts: Vec<(&'a Object, usize, Nodal)>,
    pub injections: Vec<(&'a Object, &'a Terminal, Injection)>,
    pub sources: Vec<(usize, &'a VoltageSource, [Complex64; 2])>,
    /// The siemens from a bus's node beyond 3 to ground.
    pub groundings: FxHashMap<(usize, u32), Complex64>,
    /// For the buses of three windings, their star bus and its nodes that are taken.
    pub star_buses: FxHashMap<[usize; 3], (usize, u8)>,
    /// For each object that a tap control works on, the winding.
    pub controlled: FxHashMap<usize, usize>,
    /// For each kind of remark, the objects that it is on.
    pub remarks: Vec<(&'static str, Vec<String>)>,
    /// The series elements between each two buses.
    between: FxHashMap<[usize; 2], Vec<usize>>,
    solved: Solved,
}

/// How many of the elements that already join two buses a further one is tried with. Banks come together.
const NEIGHBOURS: usize = 8;

impl<'a> Parts<'a> {
    pub fn of(circuit: &'a Circuit) -> Result<Self> {
        let mut parts = Self {
            circuit,
            buses: circuit.buses.clone(),
            is_used: vec![false; circuit.buses.len()],
            series: Vec::with_capacity(circuit.buses.len()),
            shunts: Vec::new(),
            injections: Vec::new(),
            sources: Vec::new(),
            groundings: FxHashMap::default(),
            star_buses: FxHashMap::default(),
            controlled: FxHashMap::default(),
            remarks: Vec::new(),
            between: FxHashMap::default(),
            solved: Solved::default(),
        };
        let mut switched = FxHashSet::default();
        for object in circuit.objects.iter().filter(|object| object.enabled) {
            object
                .terminals
                .iter()
                .flatten()
                .for_each(|terminal| parts.is_used[terminal.bus] = true);
            match &object.data {
                Data::TapControl(control) => {
                    parts.controlled.extend(
                        control.transformer.map(|transformer| (transformer, control.winding)),
                    );
                    parts.remark("controls are not run, so taps stay as filed", object);
                }
                Data::Protection(device) => {
                    switched.extend(device.switched);
                    if device.would_open
                        && device.switched.is_some_and(|k| circuit.objects[k].open == [0; 3])
                    {
                        parts.remark("controls are not run, so switches that only these would open stay closed (use State=open)", object);
                    }
                }
                Data::Control => parts.remark(
                    "controls are not run, so capacitors and inverters stay as filed",
                    object,
                ),
                _ => {}
            }
        }
        for (index, object) in circuit.objects.iter().enumerate() {
            match parts.take(index, switched.contains(&index)) {
                Err(_) if !object.enabled => parts.remark(DISABLED, object),
                outcome => outcome.map_err(|cause| object.error(cause))?,
            }
        }
        parts.eliminate_stars()?;
        Ok(parts)
    }

    pub fn remark(&mut self, text: &'static str, object: &Object) {
        let known =
            self.remarks.iter().position(|(other, _)| *other == text).unwrap_or_else(|| {
                self.remarks.push((text, Vec::new()));
                self.remarks.len() - 1
            });
        self.remarks[known].1.push(object.label());
    }

    fn take(&mut self, index: usize, is_switched: bool) -> Said<()> {
        let (circuit, object) = (self.circuit, &self.circuit.objects[index]);
        let needed = match &object.data {
            Data::Line(_) => 2,
            Data::Transformer(transformer) => transformer.windings.len(),
            Data::Capacitor(_)
            | Data::Reactor(_)
            | Data::Source(_)
            | Data::Load(_)
            | Data::Generator(_)
            | Data::Inverter(_) => 1,
            Data::Unmodelled => {
                return Err(format!("the class {} is not modelled", CLASSES[object.class].name));
            }
            _ => return Ok(()),
        };
        let terminals: Vec<&Terminal> = object.terminals.iter().map_while(Option::as_ref).collect();
        if terminals.len() < needed {
            self.remark("elements that lack a bus are left out", object);
            return Ok(());
        }
        // A disabled branch between buses that exist without it is a switch that is open.
        let is_branch = terminals.len() > 1 && terminals[0].bus != terminals[1].bus;
        if !(object.enabled
            || (is_branch && terminals.iter().all(|terminal| self.is_used[terminal.bus])))
        {
            self.remark(DISABLED, object);
            return Ok(());
        }
        if !is_branch && needed == 1 && object.open != [0; 3] {
            let is_whole = object.open.contains(&u32::MAX);
            self.remark(SWITCHED_OFF, object);
            return if is_whole {
                Ok(())
            } else {
                Err("only some of its conductors are open, which is not modelled".into())
            };
        }

        let (settings, frequency_hz) = (&circuit.settings, circuit.settings.frequency_hz);
        match &object.data {
            Data::Line(line) => {
                let [ohms, siemens] = line.whole(circuit, &mut self.solved)?;
                let marks = (line.is_switch || is_switched, line.amperes(circuit));
                self.conductors(
                    object,
                    [terminals[0], terminals[1]],
                    &ohms,
                    Some(&siemens),
                    marks,
                )?;
            }
            Data::Transformer(transformer) => self.transformer(index, transformer, &terminals)?,
            Data::Capacitor(capacitor) => match capacitor.admittance(frequency_hz)? {
                None => self.remark(SWITCHED_OFF, object),
                Some(siemens) if is_series(&terminals, &capacitor.connection) => {
                    self.conductors(
                        object,
                        [terminals[0], terminals[1]],
                        &siemens.inverse()?,
                        None,
                        (is_switched, None),
                    )?;
                }
                Some(siemens) => self.shunt(object, &terminals, &capacitor.connection, &siemens)?,
            },
            Data::Reactor(reactor) => {
                let ohms = reactor.impedance(frequency_hz)?;
                if is_series(&terminals, &reactor.connection) {
                    self.conductors(
                        object,
                        [terminals[0], terminals[1]],
                        &ohms,
                        None,
                        (is_switched, reactor.amperes),
                    )?;
                } else {
                    self.shunt(object, &terminals, &reactor.connection, &ohms.inverse()?)?;
                }
            }
            Data::Source(source) => {
                let ohms = source.impedances()?;
                let is_grounded =
                    terminals.get(1).is_none_or(|second| (0..3).all(|k| second.node(k, 3) == 0));
                if !is_grounded || (0..3).any(|k| terminals[0].node(k, 3) != k as u32 + 1) {
                    return Err("only a source from the nodes 1, 2, 3 to ground is modelled".into());
                }
                self.sources.push((terminals[0].bus, source, ohms));
            }
            Data::Load(load) => {
                self.injections.push((object, terminals[0], load.injection(settings.load_factor)?))
            }
            Data::Generator(machine) => {
                self.injections.push((
                    object,
                    terminals[0],
                    machine.injection(settings.generator_factor)?,
                ));
            }
            Data::Inverter(inverter) => {
                self.injections.push((object, terminals[0], inverter.injection(circuit)?))
            }
            _ => {}
        }
        Ok(())
    }

    fn shunt(
        &mut self,
        object: &'a Object,
        terminals: &[&Terminal],
        connection: &Connection,
        siemens: &Dense,
    ) -> Said<()> {
        let (phases, bus) = (connection.phases, terminals[0].bus);
        let nodes = |leg: usize| match connection.is_delta {
            true => connection.nodes(leg, terminals[0]),
            false => [
                terminals[0].node(leg, phases),
                terminals.get(1).map_or(0, |second| second.node(leg, phases)),
            ],
        };
        if let (1, [node @ (4..), 0] | [0, node @ (4..)]) = (phases, nodes(0)) {
            *self.groundings.entry((bus, node)).or_default() += siemens[(0, 0)];
            return Ok(());
        }
        let mut nodal = Nodal::default();
        let legs = (0..phases).map(|leg| nodal.across(nodes(leg))).collect::<Said<Vec<_>>>()?;
        for (i, j) in (0..phases * phases).map(|k| (k / phases, k % phases)) {
            nodal.add(legs[i], legs[j], siemens[(i, j)]);
        }
        self.shunts.push((object, bus, nodal));
        Ok(())
    }

    /// Adds a line, or a reactor or capacitor in series, with whether it is a switch and its amperes.
    fn conductors(
        &mut self,
        object: &'a Object,
        terminals: [&Terminal; 2],
        ohms: &Dense,
        charging: Option<&Dense>,
        (is_switch, amperes): (bool, Option<f64>),
    ) -> Said<()> {
        let count = ohms.order();
        let nodes: Vec<[u32; 2]> =
            (0..count).map(|k| terminals.map(|terminal| terminal.node(k, count))).collect();
        if terminals[0].bus == terminals[1].bus && nodes.iter().all(|[from, to]| from == to) {
            self.remark("lines from a bus to itself are left out", object);
            return Ok(());
        }
        for &[from, to] in &nodes {
            if from.max(to) > 3 {
                return Err(explicit_neutral(from.max(to)));
            } else if (from == 0) != (to == 0) {
                return Err(
                    "one of its conductors is grounded at one end only, which is not modelled"
                        .into(),
                );
            }
        }
        let all = (1 << count) - 1;
        let closed = [0, 1].map(|end| object.enabled && object.open[end] & all != all);
        let is_open = |end: usize, k: usize| closed[end] && object.open[end] >> k & 1 == 1;
        let carrying: Vec<usize> =
            (0..count).filter(|&k| !is_open(0, k) && !is_open(1, k)).collect();

        // Conductors between the same two nodes share one current, and a grounded one has no voltage.
        let mut paths: Vec<[u32; 2]> = Vec::new();
        for &k in carrying.iter().filter(|&&k| nodes[k] != [0, 0]) {
            paths.extend(Some(nodes[k]).filter(|path| !paths.contains(path)));
        }
        let mut ohms = ohms.select(&carrying);
        if paths.is_empty() {
            self.remark(SWITCHED_OFF, object);
            return Ok(());
        } else if paths.len() > 3 {
            return Err("it joins more than three pairs of nodes, which is not modelled".into());
        } else if paths.len() < carrying.len() {
            let siemens = ohms.inverse()?;
            let (carrying, nodes, paths) = (&carrying, &nodes, &paths);
            let on = |path: usize| {
                (0..carrying.len()).filter(move |&k| nodes[carrying[k]] == paths[path])
            };
            let joint =
                |i, j| on(i).flat_map(|k| on(j).map(move |l| (k, l))).map(|at| siemens[at]).sum();
            ohms = Dense::from_fn(paths.len(), joint).inverse()?;
        }

        let mut series =
            Series::new(object, BranchKind::Line, terminals.map(|terminal| terminal.bus), ohms);
        let weights = |node: u32| [1, 2, 3, u32::MAX].map(|other| f64::from(node == other));
        (series.conductors).extend(paths.iter().map(|path| Conductor {
            weights: path.map(weights),
            gain: 1.0,
            tap: 1.0,
            position: 0.0,
        }));
        for (end, (i, j)) in
            (0..2).flat_map(|end| (0..count * count).map(move |k| (end, (k / count, k % count))))
        {
            // A conductor that is open at one end takes all its charging from the other.
            let is_reached = |&at: &usize| !is_open(at, i) && !is_open(at, j);
            if let Some((siemens, at)) = charging.zip([end, 1 - end].into_iter().find(is_reached)) {
                let [row, column] = [i, j].map(|k| weights(nodes[k][at]));
                series.shunts[at].add(row, column, siemens[(i, j)] / 2.0);
            }
        }
        let phases = carrying.iter().filter(|&&k| nodes[k] != [0, 0]).count();
        series.rating = Rating { kva: 0.0, amperes: amperes.unwrap_or(0.0) * phases as f64 };
        (series.closed, series.is_switch) = (closed, is_switch || closed != [true; 2]);
        self.push(series)
    }

    /// Adds a series element, as a part of an earlier one where it can be.
    pub fn push(&mut self, mut series: Series<'a>) -> Said<()> {
        let [from, to] = series.buses;
        if from == to {
            return Err("both its ends are at one bus, which is not modelled".into());
        }
        let earlier = self.between.entry([from.min(to), from.max(to)]).or_default();
        if !earlier.iter().rev().take(NEIGHBOURS).any(|&k| self.series[k].absorb(&mut series)) {
            earlier.push(self.series.len());
            self.series.push(series);
        }
        Ok(())
    }

    /// Removes the star points, each of which may belong to one bank or one shunt.
    fn eliminate_stars(&mut self) -> Result<()> {
        let mut taken = FxHashSet::default();
        let mut grounding = |object: &Object, bus: usize, node: u32| match taken.insert((bus, node))
        {
            true => Ok(self.groundings.get(&(bus, node)).copied()),
            false => Err(object.error(explicit_neutral(node))),
        };
        for series in &mut self.series {
            for end in 0..2 {
                if let Some(node) = series.shunts[end].star {
                    let siemens = grounding(series.object, series.buses[end], node)?;
                    series.eliminate_star(end, siemens.map(|siemens| siemens.inv()));
                }
            }
        }
        for (object, bus, nodal) in &mut self.shunts {
            if let Some(node) = nodal.star {
                let given = nodal.siemens;
                let own = given[STAR][STAR] + grounding(object, *bus, node)?.unwrap_or_default();
                for (i, j) in (0..9).map(|k| (k / 3, k % 3)) {
                    nodal.siemens[i][j] -= given[i][STAR] * given[STAR][j] / own;
                }
            }
        }
        Ok(())
    }
}

const DISABLED: &str =
    "disabled elements are left out, unless they join two buses that exist without them";
pub(super) const SWITCHED_OFF: &str = "elements that are switched off are left out";

/// Whether a reactor or capacitor leads to another bus, and not to ground there.
fn is_series(terminals: &[&Terminal], connection: &Connection) -> bool {
    let phases = connection.phases;
    !connection.is_delta
        && terminals.get(1).is_some_and(|to| {
            to.bus != terminals[0].bus && (0..phases).any(|k| to.node(k, phases) != 0)
        })
}
