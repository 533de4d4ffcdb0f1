//! The figures of the IEEE 34-node test feeder.

use crate::grid::{Admittance, Branch, Bus, Grid, Impedance, Load, Shunt, Source};

/// `(id, nominal kV, load in kW, load in kvar)`, in the order of the paper's numbers 0 to 33.
const BUSES: [(u32, f64, f64, f64); 34] = [
    (800, 24.9, 0.0, 0.0),
    (802, 24.9, 27.5, 14.5),
    (806, 24.9, 27.5, 14.5),
    (808, 24.9, 8.0, 4.0),
    (810, 24.9, 8.0, 4.0),
    (812, 24.9, 8.0, 4.0),
    (814, 24.9, 8.0, 4.0),
    (850, 24.9, 8.0, 4.0),
    (816, 24.9, 2.5, 1.0),
    (824, 24.9, 24.5, 12.0),
    (818, 24.9, 17.0, 8.5),
    (828, 24.9, 5.5, 2.5),
    (826, 24.9, 20.0, 10.0),
    (820, 24.9, 84.5, 43.5),
    (830, 24.9, 48.5, 21.5),
    (822, 24.9, 67.5, 35.0),
    (854, 24.9, 2.0, 1.0),
    (856, 24.9, 2.0, 1.0),
    (852, 24.9, 2.0, 1.0),
    (832, 24.9, 7.5, 3.5),
    (888, 4.16, 7.5, 3.5),
    (858, 24.9, 24.5, 12.5),
    (890, 4.16, 450.0, 225.0),
    (834, 24.9, 89.0, 45.0),
    (864, 24.9, 1.0, 0.5),
    (842, 24.9, 4.5, 2.5),
    (860, 24.9, 174.0, 106.0),
    (844, 24.9, 432.0, 329.0),
    (836, 24.9, 61.0, 31.5),
    (846, 24.9, 34.0, 17.0),
    (840, 24.9, 47.0, 31.0),
    (862, 24.9, 14.0, 7.0),
    (848, 24.9, 71.5, 53.5),
    (838, 24.9, 14.0, 7.0),
];

/// `(from, to, r, x, a transformer's ratio)`, in per unit of 1 MVA.
const BRANCHES: [(u32, u32, f64, f64, Option<f64>); 33] = [
    (800, 802, 0.000882763, 0.000656706, None),
    (802, 806, 0.00059193, 0.000440349, None),
    (806, 808, 0.0110277, 0.00820374, None),
    (808, 810, 0.00496335, 0.00263371, None),
    (808, 812, 0.0128309, 0.00954515, None),
    (812, 814, 0.0101723, 0.00756739, None),
    (814, 850, 5.16263e-06, 2.5694e-06, Some(0.9561753)),
    (850, 816, 0.000160042, 7.96515e-05, None),
    (816, 824, 0.00527105, 0.00262336, None),
    (816, 818, 0.00146232, 0.000775955, None),
    (824, 828, 0.000433661, 0.00021583, None),
    (824, 826, 0.00259114, 0.00137494, None),
    (818, 820, 0.041176, 0.0218493, None),
    (828, 830, 0.0105524, 0.00525186, None),
    (820, 822, 0.0117499, 0.00623487, None),
    (830, 854, 0.000268457, 0.000133609, None),
    (854, 856, 0.0199509, 0.0105866, None),
    (854, 852, 0.019014, 0.00946311, None),
    (852, 832, 5.16263e-06, 2.5694e-06, Some(0.93023256)),
    (832, 888, 0.038, 0.0816, Some(1.0)),
    (832, 858, 0.00252969, 0.00125901, None),
    (888, 890, 0.129449, 0.0963002, None),
    (858, 834, 0.00300981, 0.00149796, None),
    (858, 864, 0.00138536, 0.000735115, None),
    (834, 842, 0.000144554, 7.19433e-05, None),
    (834, 860, 0.00104285, 0.000519019, None),
    (842, 844, 0.000696955, 0.000346869, None),
    (860, 836, 0.00138359, 0.0006886, None),
    (844, 846, 0.0018792, 0.000935263, None),
    (836, 840, 0.000443986, 0.000220969, None),
    (836, 862, 0.000144554, 7.19433e-05, None),
    (846, 848, 0.00027362, 0.000136178, None),
    (862, 838, 0.00285292, 0.00210989, None),
];

/// `(bus, susceptance in per unit of 1 MVA)`.
const CAPACITORS: [(u32, f64); 2] = [(844, 0.3), (848, 0.45)];

/// The balanced equivalent of the IEEE 34-node test feeder, on which the paper's experiments run.
///
/// Bus ids are the IEEE node names, and [`Grid::buses`] lists them in the order of the paper's numbers 0 to
/// 33. The substation, bus 800, is at 1.05 pu.
///
/// Lines have their positive-sequence impedance (a single-phase lateral its self impedance) and no charging.
/// Distributed loads are split between their ends, and a bus without load takes its parent's, as in the paper.
/// The two regulators are fixed at their mean published tap.
///
/// # Example
/// ```
/// let grid = feederscope::feeders::ieee34();
/// assert_eq!(grid.buses().len(), 34);
/// assert_eq!(grid.buses()[22].id, 890.into());
/// ```
pub fn ieee34() -> Grid {
    let branches = BRANCHES.map(|(from, to, r, x, ratio)| match ratio {
        Some(ratio) => Branch::transformer(from, to, Impedance::per_unit(r, x)).ratio(ratio),
        None => Branch::line(from, to, Impedance::per_unit(r, x)),
    });
    Grid::builder()
        .buses(BUSES.map(|(id, kv, ..)| Bus::new(id, kv)))
        .source(Source::new(800).voltage_pu(1.05))
        .branches(branches)
        .loads(BUSES[1..].iter().map(|&(id, _, p_kw, q_kvar)| Load::new(id, p_kw, q_kvar)))
        .shunts(CAPACITORS.map(|(bus, b)| Shunt::new(bus, Admittance::per_unit(0.0, b))))
        .build()
        .expect("the built-in figures form a valid grid")
}
