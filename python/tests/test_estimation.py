import os
import pickle
import signal
import threading

import feederscope as fs
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from conftest import SMOKE, UNMETERED, table_of
from feederscope import readings as reading_module

FIGURES = ["v_pu", "angle_deg", "p_kw", "q_kvar", "v_sigma", "p_sigma", "q_sigma"]
DRIFTS = pd.DataFrame({"bus": [UNMETERED], "drift_kw": [60], "drift_kvar": [20]})


def assert_holds_the_truth(state, truth):
    both = state.merge(truth, on=["time", "bus"], suffixes=("", "_true"))
    assert len(both) == len(truth)
    load = both[both.bus == UNMETERED]
    assert load.p_sigma.max() < 15
    assert ((load.p_kw - load.p_kw_true).abs() < 2 * load.p_sigma).mean() > 0.85
    assert (both.v_pu - both.v_pu_true).abs().max() < 0.002


def test_an_estimate_holds_the_truth_with_the_users_ids_and_zone(net, readings, truth):
    result = fs.estimate(net, readings, window=1)
    assert_holds_the_truth(result.state, truth)
    assert str(result.state.time.dt.tz) == "Europe/Berlin"
    assert set(result.unmetered.bus) == {UNMETERED}
    assert result.is_complete


def test_results_equal_the_commands(net, readings, files, command):
    theirs = table_of(command("estimate", *files, "--window", 3, "--csv"))
    for ours in fs.estimate(net, readings, window=3), fs.estimate(*files, window=3):
        assert ours.state.bus.tolist() == theirs.bus.tolist()
        assert (ours.state.time == pd.to_datetime(theirs.time, utc=True)).all()
        np.testing.assert_allclose(ours.state[FIGURES], theirs[FIGURES], rtol=1e-12)


VARIANTS = {
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "indexed": lambda table: table.set_index(["time", "bus"]),
    "categories": lambda table: table.astype({"quantity": "category", "bus": "category"}),
    "text": lambda table: table.astype({"time": str, "bus": str}),
    "float ids": lambda table: table.astype({"bus": float}).assign(to_bus=np.nan, phase=None),
    "nullable": lambda table: table.convert_dtypes(),
    "megawatts": lambda table: table.assign(
        quantity=table.quantity.replace("p_kw", "p_mw"),
        value=table.value.where(table.quantity != "p_kw", table.value / 1000),
        sigma=table.sigma.where(table.quantity != "p_kw", table.sigma / 1000),
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_dataframe_in_any_shape_passes_as_columns(net, readings, variant, monkeypatch):
    expected = fs.estimate(net, readings, window=1).state
    monkeypatch.setattr(reading_module, "content", lambda _: pytest.fail("it was written out as text"))
    state = fs.estimate(net, VARIANTS[variant](readings), window=1).state
    assert (state.time == expected.time).all()
    np.testing.assert_allclose(state[FIGURES], expected[FIGURES], rtol=1e-6, atol=1e-6)


def test_skewed_clocks_form_one_snapshot(net, readings):
    skewed = readings.assign(time=readings.time + pd.to_timedelta(readings.bus // 10, unit="s"))
    expected = fs.estimate(net, readings, window=1).state
    np.testing.assert_allclose(fs.estimate(net, skewed, window=1).state[FIGURES], expected[FIGURES])


def test_times_come_back_as_they_went_in(net, readings):
    naive = readings.assign(time=readings.time.dt.tz_localize(None))
    day = naive[naive.time < "2026-10-25"]
    assert fs.estimate(net, day).state.time.unique().tolist() == day.time.unique().tolist()
    zoned = fs.estimate(net, naive, format=fs.Format(time_zone="Europe/Berlin")).state
    assert zoned.time.unique().tolist() == readings.time.unique().tolist()
    numbered = readings.assign(time=pd.factorize(readings.time)[0])
    assert fs.estimate(net, numbered).state.time.unique().tolist() == list(range(72))


def test_a_meter_export_as_a_dataframe(net, readings, truth):
    wide = readings.pivot(index=["time", "bus"], columns="quantity", values="value").reset_index()
    export = pd.DataFrame(
        {
            "meter": "M" + wide.bus.astype(str),
            "time": wide.time,
            "V": wide.v_pu * 11e3,
            "kW": wide.p_kw,
            "kvar": wide.q_kvar,
        }
    )
    meters = pd.DataFrame({"meter": export.meter.unique(), "bus": wide.bus.unique()})
    with pytest.raises(fs.InputError, match="the option `(sign|volts)`"):
        fs.estimate(net, export, format=fs.Format(meter_table=meters))
    format = fs.Format(meter_table=meters, sign="consumption", volts="line-to-line", voltage_error=0.1, power_error=0.7)
    assert_holds_the_truth(fs.estimate(net, export, window=1, format=format).state, truth)


def test_results_go_to_res_bus_est(net, readings, truth):
    result = fs.estimate(net, readings, window=1)
    noon = pd.Timestamp("2026-10-25 12:00", tz="Europe/Berlin")
    result.to_pandapower(net, noon)
    true = truth[truth.time == noon].set_index("bus")
    assert list(net.res_bus_est.columns) == ["vm_pu", "va_degree", "p_mw", "q_mvar"]
    assert net.res_bus_est.index.equals(net.bus.index)
    np.testing.assert_allclose(net.res_bus_est.vm_pu, true.v_pu, atol=0.002)
    np.testing.assert_allclose(net.res_bus_est.p_mw, true.p_kw / 1000, atol=0.02)
    pp.create_bus(net, 11, index=99)
    with pytest.raises(fs.InputError, match="bus 99"):
        result.to_pandapower(net)


def test_a_nets_own_measurements_and_its_power_flow(net):
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(fs.Grid(net).power_flow().v_pu, net.res_bus.vm_pu, atol=1e-8)
    for bus, row in net.res_bus.iterrows():
        for kind, value in (("v", row.vm_pu), ("p", row.p_mw), ("q", row.q_mvar)):
            pp.create_measurement(net, kind, "bus", value, 0.002, bus)
    fs.estimate(net).to_pandapower(net)
    np.testing.assert_allclose(net.res_bus_est, net.res_bus, atol=1e-6)


def test_what_is_undetermined_is_marked(net, readings):
    result = fs.estimate(net, readings[readings.bus == 0].head(3))
    result.to_pandapower(net)
    assert np.isinf(result.unmetered.p_sigma).all() and net.res_bus_est.p_mw[10:].isna().all()
    assert any("`learn`" in line for line in result.warnings)
    assert result.plot().axes[1].texts[0].get_text() == "undetermined"


def test_tracking_at_once_and_as_readings_arrive(net, readings, truth):
    whole = fs.track(net, readings, unmetered=DRIFTS).state
    assert_holds_the_truth(whole, truth)
    tracker = fs.Tracker(net, unmetered=DRIFTS)
    parts = pd.concat([tracker.update(rows) for _, rows in readings.groupby("time")], ignore_index=True)
    pd.testing.assert_frame_equal(parts, whole)


def test_errors_name_their_cause(net, readings, tmp_path):
    with pytest.raises(fs.InputError, match="bus 77 is not in the grid"):
        fs.estimate(net, readings.replace({"bus": {40: 77}}))
    with pytest.raises(ValueError, match="row 7.*must not be negative"):
        fs.estimate(net, readings.assign(sigma=readings.sigma.mask(readings.index == 5, -1)))
    with pytest.raises(fs.InputError, match="expected one of v_pu"):
        fs.estimate(net, readings.replace({"quantity": {"v_pu": "volts"}}))
    with pytest.raises(fs.InputError, match="wls, wlav, huber"):
        fs.estimate(net, readings, loss="squares")
    with pytest.raises(fs.InputError, match="window is -1"):
        fs.estimate(net, readings, window=-1)
    with pytest.raises(fs.InputError):
        fs.estimate(net, readings.head(0))
    with pytest.raises(FileNotFoundError):
        fs.estimate(tmp_path / "missing.m", readings)
    with pytest.raises(fs.InputError, match=r"readings\.csv"):
        fs.Grid(SMOKE / "readings.csv")
    with pytest.raises(TypeError, match="not a DataFrame"):
        fs.estimate(readings, net)


def test_grids_and_results_pickle_without_their_files(files, readings):
    grid = fs.Grid(files[0])
    result = fs.estimate(grid, readings)
    stored = pickle.dumps((grid, result))
    files[0].unlink()
    new_grid, new_result = pickle.loads(stored)
    pd.testing.assert_frame_equal(fs.estimate(new_grid, readings).state, new_result.state)
    assert new_result.to_html() == result.to_html() and repr(new_result) == repr(result)


def test_a_long_call_lets_other_threads_run_and_stops_on_ctrl_c(net, readings):
    days = [readings.assign(time=readings.time + pd.Timedelta(days=3 * k)) for k in range(300)]
    long, seen, started = pd.concat(days), [], threading.Event()

    def press_ctrl_c():
        started.wait()
        os.kill(os.getpid(), signal.SIGINT)

    def progress(_stage, done, total):
        seen.append(done / total)
        started.set()

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background starts with it ignored.
    threading.Thread(target=press_ctrl_c, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        fs.estimate(net, long, unmetered=DRIFTS, second_solutions=True, progress=progress)
    assert 0 < max(seen) < 0.5


def test_plots_and_the_notebook_show_the_estimate(net, readings):
    result = fs.estimate(net, readings, window=1)
    voltages, load = result.plot().axes
    np.testing.assert_array_equal(voltages.lines[1].get_ydata(), result.state.groupby("time").v_pu.min())
    np.testing.assert_array_equal(load.lines[0].get_ydata(), result.unmetered.p_kw)
    assert len(result.plot(bus=20).axes) == 3
    assert "all 72 snapshots" in result._repr_html_() and "<table" in result._repr_html_()


def test_three_phases(readings):
    table = pd.read_csv(SMOKE / "readings.csv")
    third = table.assign(value=table.value.where(table.quantity == "v_pu", table.value / 3))
    result = fs.estimate(SMOKE / "grid.m", pd.concat(third.assign(phase=phase) for phase in "abc"))
    np.testing.assert_allclose(result.unmetered.p_kw, 100, atol=1)
    assert result.at().index.names == ["bus", "phase"]
    assert len(result.plot().axes) == 4 and len(result.plot(3).axes[1].lines) == 3
