import pickle
import re

import feederscope as fs
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, UNMETERED, table_of
from test_estimation import FIGURES, assert_holds_the_truth


def test_the_readmes_ten_lines_give_the_commands_results(command, files, monkeypatch):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert len(code.splitlines()) <= 10
    monkeypatch.chdir(files[0].parent)
    names = {}
    exec(code, names)  # noqa: S102
    theirs = table_of(command("estimate", *files, "--learn", "--csv"))
    np.testing.assert_allclose(names["result"].state[FIGURES], theirs[FIGURES], rtol=1e-9, atol=1e-12)
    assert names["net"].res_bus_est.vm_pu.tolist() == names["result"].at().v_pu.tolist()
    assert (files[0].parent / "estimate.png").read_bytes().startswith(b"\x89PNG")


def test_the_python_pages_snippets_run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("demo", "street")
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        if "fleet" not in code:
            exec(code, names)  # noqa: S102
    assert set(names["result"].findings.query("what == 'phase'").bus) == {"home7", "home20"}


def test_learning_holds_the_truth_on_a_wrong_grid(net, readings, truth):
    net.line.loc[0, "length_km"] *= 1.5
    assert_holds_the_truth(fs.learn(net, readings).state, truth)
    trusting = fs.learn(net, readings, tolerances={"all": 0}).state
    assert (trusting.v_pu - truth.v_pu).abs().max() > 0.002


def test_a_model_is_saved_pickled_reused_and_updated(net, readings, truth, command, files, tmp_path):
    is_early = readings.time < "2026-10-26"
    early, late, late_truth = readings[is_early], readings[~is_early], truth[truth.time >= "2026-10-26"]
    model = fs.learn(net, early).model
    model.save(tmp_path / "model.json")
    assert pickle.loads(pickle.dumps(model)).to_json() == model.to_json()

    state = fs.estimate(net, late, model=tmp_path / "model.json").state
    assert_holds_the_truth(state, late_truth)
    late.to_csv(tmp_path / "late.csv", index=False)
    theirs = table_of(command("estimate", files[0], tmp_path / "late.csv", "--model", tmp_path / "model.json", "--csv"))
    np.testing.assert_allclose(state[FIGURES], theirs[FIGURES], rtol=1e-9, atol=1e-12)

    tracked = fs.track(net, late, model=model).state
    assert_holds_the_truth(tracked, late_truth)
    tracker = fs.Tracker(net, model=model)
    parts = pd.concat([tracker.update(rows) for _, rows in late.groupby("time")], ignore_index=True)
    pd.testing.assert_frame_equal(parts, tracked)

    updated = fs.learn(net, late, model=model)
    assert_holds_the_truth(updated.state, late_truth)
    assert '"snapshots": 72' in updated.model.to_json()
    whole = fs.learn(net, readings).state.tail(len(updated.state))
    assert updated.state.p_sigma.mean() == pytest.approx(whole.p_sigma.mean(), rel=0.15)

    net.line.loc[1, "length_km"] *= 2
    with pytest.raises(fs.InputError, match="does not fit this grid"):
        fs.estimate(net, late, model=model)
    with pytest.raises(fs.InputError, match="late.csv"):
        fs.Model.load(tmp_path / "late.csv")


def test_a_bill_fixes_a_level_that_the_readings_leave_open(net, readings, truth):
    faint = readings[(readings.bus != 0) | (readings.quantity == "v_pu")]
    own = truth[truth.bus == UNMETERED]
    start, end = own.time.min() - pd.Timedelta("30min"), own.time.max() + pd.Timedelta("30min")
    billed = pd.DataFrame({"bus": [UNMETERED], "from": [start], "to": [end], "kwh": [own.p_kw.sum()]})
    without, billed = (fs.learn(net, faint, billed=table).unmetered for table in (None, billed))
    assert billed.p_kw.mean() == pytest.approx(own.p_kw.mean(), rel=0.02)
    assert billed.p_sigma.mean() < 0.8 * without.p_sigma.mean()


def test_branch_results_balance_the_loads(net, readings):
    result = fs.estimate(net, readings, window=1, branches=True)
    supplied = -result.state.groupby("time").p_kw.sum()
    np.testing.assert_allclose(result.losses.set_index("time").loss_kw[supplied.index], supplied, atol=1e-6)
    head = result.branches[result.branches.from_bus == 0]
    assert head.time.tolist() == supplied.index.tolist() and set(head.to_bus) == {10}
    np.testing.assert_allclose(head.p_from_kw, -result.state[result.state.bus == 0].p_kw, atol=1e-6)
    with pytest.raises(fs.InputError, match="branches=True"):
        _ = fs.estimate(net, readings).losses


def test_wrong_options_are_named(net, readings):
    with pytest.raises(fs.InputError, match="no tolerance is named .*impedance"):
        fs.learn(net, readings, tolerances={"lines": 5})
    with pytest.raises(TypeError, match="a result's .model"):
        fs.estimate(net, readings, model=fs.estimate(net, readings))
