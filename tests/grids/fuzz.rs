//! Seeded mutations of grid files: each gives a grid or a message, and never a panic or a NaN.
//!
//! Set `FEEDERSCOPE_FUZZ_ROUNDS` for a longer run.

use feederscope::{Grid, PowerFlow, Result, formats};
use rand::{RngExt, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;

const CASE: &str = "function mpc = tiny
define_constants;
mpc.baseMVA = 50/5; %{
mpc.bus = [1 3 0 0 0 0 1 1 0 11; 2 2 40 20 0 .5 1 1 0 19/sqrt(3) ...
    ; 3 1 10 -5 0 0 1 1 0 11];
mpc.gen = [1 0 0 9 -9 1.02 10 1; 2 .1 0 9 -9 1.01 10 1];
mpc.branch = [1 2 .02 .04 .01 0 0 0 1.01 30 1
    2 3 .03 .01 0 0 0 0 0 0 1];
mpc.names = {'a''b', \"c\"};
[F, T, ~, X] = idx_brch;
k = find(mpc.bus(:, PD) > 0 & ~isnan(mpc.bus(1:end, QD)));
if numel(k) == 2, mpc.bus(k, [PD QD]) = mpc.bus(k, 3:4) ./ 1e3; else x = [k' 1; zeros(1, 3)]; end
v = [k, k.^2]; v(end + 1, :) = 1; v(:, 1) = []; v(2) = size(v, 1) * min(v(1), 2);
";

const UPDATE: &str = r#"{"type": "update", "attributes": {"line": ["id", "to_status"]}, "data": [
    {"line": [[12, 0]], "asym_load": [{"id": 21, "p_specified": [0, null, 1]}]},
    {"shunt": [{"status": 0}], "source": [{"id": 20, "u_ref": NaN}]}, // note
]}"#;

const NUMBERS: &str =
    "0 1 2 3 4 9 12 21 -1 0.5 -128 1e308 -1e308 1e-320 1e18 1e160 NaN null [] end";
const PIECES: &str =
    "[ ] { } ( ) , ; : ' \" \\ % = - ^ . ... // \n é Inf Infinity if else end true";

fn mutate(text: &str, random: &mut ChaCha8Rng) -> Vec<u8> {
    let (numbers, pieces): (Vec<_>, Vec<_>) =
        (NUMBERS.split(' ').collect(), PIECES.split(' ').collect());
    let mut bytes = text.as_bytes().to_vec();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..bytes.len());
        let end = bytes.len().min(at + random.random_range(1..12));
        let is_numeric = |byte: &&u8| byte.is_ascii_digit() || **byte == b'.';
        match random.random_range(0..10) {
            0 => _ = bytes.drain(at..end),
            1 => bytes[at] = random.random(),
            2 => _ = bytes.splice(at..at, bytes[at..end].to_vec()),
            3 | 4 => _ = bytes.splice(at..at, pieces.choose(random).unwrap().bytes()),
            // Most mutations keep the syntax, so that they reach the model.
            _ => {
                let starts =
                    |k: &usize| b" :[,(".contains(&bytes[k - 1]) && is_numeric(&&bytes[*k]);
                let start = (at + 1..bytes.len()).find(starts).unwrap_or(at);
                let length = bytes[start..].iter().take_while(is_numeric).count();
                bytes.splice(start..start + length, numbers.choose(random).unwrap().bytes());
            }
        }
    }
    bytes
}

fn assert_finite_flow(grid: &Grid) {
    if let Ok(state) = PowerFlow::new(grid).solve() {
        assert!(grid.places().all(|place| state.voltage(place).unwrap().magnitude_pu.is_finite()));
    }
}

fn fuzz(samples: &[&str], read: impl Fn(&[u8], bool) -> Result<()> + std::panic::RefUnwindSafe) {
    let rounds =
        std::env::var("FEEDERSCOPE_FUZZ_ROUNDS").map_or(3000, |text| text.parse().unwrap());
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut accepted = 0;
    for round in 0..rounds {
        let bytes = mutate(samples.choose(&mut random).unwrap(), &mut random);
        let result = std::panic::catch_unwind(|| read(&bytes, round % 2 == 0));
        let result = result.unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&bytes)));
        accepted += usize::from(result.is_ok());
    }
    assert!(accepted > rounds / 50 && accepted < rounds, "{accepted} of {rounds} were accepted");
}

fn read_runs(model: formats::PgmModel) -> Result<()> {
    for run in model.runs()? {
        run.metering().build()?;
        let readings = run.snapshots.iter().flat_map(|snapshot| &snapshot.readings);
        for reading in readings.filter(|reading| !reading.is_absent()) {
            assert!(reading.value.is_finite() && reading.sigma >= 0.0, "{reading:?}");
        }
        assert_finite_flow(&run.grid);
    }
    Ok(())
}

fn pgm_inputs() -> Vec<String> {
    let input =
        |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["input"].to_string();
    include_str!("../data/pgm/peer.jsonl").lines().map(input).collect()
}

#[test]
fn matpower() {
    formats::read_matpower(CASE).unwrap();
    fuzz(&[CASE], |bytes, three_phase| {
        let read = if three_phase { formats::read_three_phase_grid } else { formats::read_grid };
        read(bytes).map(|grid| assert_finite_flow(&grid))
    });
}

#[test]
fn pgm_input() {
    let inputs = pgm_inputs();
    // The later ones have all the kinds of component between them.
    let samples: Vec<_> = inputs[13..].iter().map(String::as_str).collect();
    fuzz(&samples, |bytes, three_phase| {
        read_runs(formats::read_pgm(bytes)?.three_phase(three_phase))
    });
}

#[test]
fn pandapower() {
    let net = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["net"].to_string();
    let nets: Vec<_> = include_str!("../data/pandapower/peer.jsonl").lines().map(net).collect();
    let mut samples: Vec<_> = nets.iter().map(String::as_str).collect();
    samples.push(super::pandapower::FIRST_VERSION);
    fuzz(&samples, |bytes, three_phase| {
        let net = formats::read_pandapower(bytes)?.three_phase(three_phase);
        assert_finite_flow(&net.grid()?);
        for reading in &net.measurements()?.snapshots[0].readings {
            assert!(reading.is_absent() || (reading.value.is_finite() && reading.sigma >= 0.0));
        }
        Ok(())
    });
}

#[test]
fn pgm_updates() {
    let model = formats::read_pgm(pgm_inputs().last().unwrap()).unwrap();
    assert_eq!(model.clone().with_updates(UPDATE).unwrap().runs().unwrap().len(), 2);
    fuzz(&[UPDATE], |bytes, three_phase| {
        read_runs(model.clone().three_phase(three_phase).with_updates(bytes)?)
    });
}
