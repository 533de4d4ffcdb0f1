//! A generator in a power flow, against the closed form of a line without resistance.

use approx::assert_abs_diff_eq;
use feederscope::*;

#[test]
fn a_generator_holds_its_voltage_and_its_output() {
    let (kv, reactance, output_kw, load_kw) = (11.0, 6.0, 900.0, 200.0);
    for (three_phase, held_pu) in [(false, 1.03), (false, 0.98), (true, 1.03)] {
        let grid = Grid::builder()
            .three_phase(three_phase)
            .buses([Bus::new("grid", kv), Bus::new("plant", kv)])
            .source(Source::new("grid"))
            .branch(Branch::line("grid", "plant", Impedance::ohms(0.0, reactance)))
            .load(Load::new("plant", load_kw, 50.0))
            .generator(Generator::new("plant", output_kw, held_pu))
            .build()
            .unwrap();
        let state = PowerFlow::new(&grid).solve().unwrap();

        // The line carries P = V₁·V₂·sin δ / X, and takes Q = V₂·(V₂ − V₁·cos δ) / X from the plant.
        let short_circuit_kva = 1e3 * kv * kv / reactance;
        let angle = f64::asin((output_kw - load_kw) / (held_pu * short_circuit_kva));
        let export_kvar = held_pu * (held_pu - angle.cos()) * short_circuit_kva;

        let first = Place::new("plant", three_phase.then_some(Phase::A));
        let (voltage, net) = (state.voltage(first).unwrap(), state.load("plant").unwrap());
        assert_abs_diff_eq!(voltage.magnitude_pu, held_pu, epsilon = 1e-9);
        assert_abs_diff_eq!(voltage.angle_deg, angle.to_degrees(), epsilon = 1e-7);
        assert_abs_diff_eq!(net.p_kw, load_kw - output_kw, epsilon = 1e-4);
        assert_abs_diff_eq!(net.q_kvar, -export_kvar, epsilon = 1e-4);
    }
}
