import feederscope as fs
import numpy as np
import pandas as pd
import pytest
from conftest import SMOKE, UNMETERED, table_of

GRID = SMOKE / "grid.m"


def test_check_is_the_commands(command):
    seen = fs.check(GRID, metered=[2], unmetered=[3])
    assert seen.is_observable and seen.buses.load_determined.all()
    assert repr(seen) == command("check", GRID, "--metered", 2, "--unmetered", 3).stdout
    dark = fs.check(GRID, unmetered=[2, 3])
    assert (dark.is_observable, dark.deficiency) == (False, 4)
    assert np.isinf(dark.buses.set_index("bus").p_sigma[3])


def test_check_takes_the_sensors_from_readings(net, readings):
    assert fs.check(net, readings).is_observable
    assert not fs.check(net, readings[readings.bus == 0]).is_observable


def test_place_finds_the_unmetered_load(net, readings):
    plan = fs.place(net, readings)
    assert plan.table.bus.tolist() == [UNMETERED] and plan.error_after < plan.error_before
    offers = pd.DataFrame({"bus": [20, 30], "to_bus": [30, None], "kind": ["power", "smart"], "cost": [1, 5]})
    assert fs.place(net, readings, candidates=offers).table.loc[0, ["bus", "to_bus", "kind"]].tolist() == [
        20,
        30,
        "power",
    ]
    with pytest.raises(fs.InputError, match="'price'"):
        fs.place(net, readings, candidates=offers.rename(columns={"cost": "price"}))
    with pytest.raises(fs.NoSolutionError):
        fs.place(net, unmetered=[10, 20, 30, 40], goal="rank", candidates=[0])


def test_probe_is_the_commands(command, tmp_path):
    inverters = pd.DataFrame({"bus": [2], "available_kw": [150], "max_curtailment": [0.5]})
    inverters.to_csv(tmp_path / "inverters.csv", index=False)
    ours = fs.probe(GRID, metered=[2], unmetered=[3], inverters=inverters).table
    layout = ["--metered", 2, "--unmetered", 3]
    theirs = table_of(command("probe", GRID, *layout, "--inverters", tmp_path / "inverters.csv", "--csv"))
    names = ["snapshot", "bus", "output_kw", "output_kvar"]
    np.testing.assert_allclose(ours[names], theirs[names])
    assert ours.output_kw.between(75 - 1e-6, 150 + 1e-6).all()


def test_tolerances_widen_the_precision_to_expect(net, readings, command, files):
    exact, loose = (fs.check(net, readings, tolerances=given) for given in (None, "typical"))
    assert loose.buses.v_sigma.mean() > 1.1 * exact.buses.v_sigma.mean()
    assert (
        command("check", files[0], "--readings", files[1], "--tolerance", "typical").stdout.strip()
        == str(loose).strip()
    )
    before = [fs.place(net, readings, tolerances=given).error_before for given in (None, {"power_gain": 2})]
    assert before[1] > before[0]
