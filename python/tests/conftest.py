"""The tests run against the installed package, and against the command on the PATH or in $FEEDERSCOPE_COMMAND."""

import io
import os
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

matplotlib.use("Agg")

ROOT = Path(__file__).parents[2]
SMOKE = ROOT / "tests/data/smoke"
UNMETERED = 30


@pytest.fixture(scope="session")
def command():
    """Runs the command, and returns the finished process."""
    program = os.environ.get("FEEDERSCOPE_COMMAND") or shutil.which("feederscope")
    assert program, "install the command first: cargo install --locked --path cli"

    def run(*arguments, code=0, **options):
        done = subprocess.run(
            [program, *map(str, arguments)], capture_output=True, text=True, timeout=600, check=False, **options
        )
        assert done.returncode == code, done.stderr
        return done

    run.program = program
    return run


def table_of(process):
    return pd.read_csv(io.StringIO(process.stdout), float_precision="round_trip")


def make_net():
    """A cable with four loads, whose buses have indices that are not their positions."""
    net = pp.create_empty_network(name="Mill Lane")
    buses = [pp.create_bus(net, 11, index=10 * k, geodata=(100 * k, 30 * (k % 2))) for k in range(5)]
    pp.create_ext_grid(net, buses[0], vm_pu=1.02)
    for near, far, mw in zip(buses, buses[1:], [0.3, 0.5, 0.4, 0.2], strict=False):
        pp.create_line_from_parameters(net, near, far, 2, 0.6, 0.35, 0, 0.2)
        pp.create_load(net, far, mw, 0.3 * mw)
    return net


@pytest.fixture
def net():
    return make_net()


@pytest.fixture(scope="session")
def history():
    """Three days of hourly readings over a change of the clocks, and pandapower's own power flows behind them."""
    net, random = make_net(), np.random.default_rng(1)
    filed, readings, truth = net.load.p_mw.copy(), [], []
    for time in pd.date_range("2026-10-24", periods=72, freq="h", tz="Europe/Berlin"):
        net.load.p_mw = filed * (0.7 + 0.25 * np.sin(time.hour / 24 * 2 * np.pi)) * random.normal(1, 0.08, 4)
        net.load.q_mvar = 0.3 * net.load.p_mw
        pp.runpp(net, numba=False)
        for bus, row in net.res_bus.iterrows():
            truth.append((time, bus, row.vm_pu, 1e3 * row.p_mw))
            read = [("v_pu", row.vm_pu, 0.001), ("p_kw", 1e3 * row.p_mw, 3), ("q_kvar", 1e3 * row.q_mvar, 3)]
            if bus != UNMETERED:
                readings += [(time, bus, name, random.normal(value, sigma), sigma) for name, value, sigma in read]
    return (
        pd.DataFrame(readings, columns=["time", "bus", "quantity", "value", "sigma"]),
        pd.DataFrame(truth, columns=["time", "bus", "v_pu", "p_kw"]),
    )


@pytest.fixture
def readings(history):
    return history[0].copy()


@pytest.fixture
def truth(history):
    return history[1]


@pytest.fixture
def files(tmp_path, net, readings):
    """The same net and readings as files."""
    pp.to_json(net, str(tmp_path / "net.json"))
    readings.to_csv(tmp_path / "readings.csv", index=False)
    return tmp_path / "net.json", tmp_path / "readings.csv"
