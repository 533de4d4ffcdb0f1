"""Times a million readings on their way into the library, from a DataFrame and from the same table as CSV.

Run it with the package installed: python python/benches/dataframe.py
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import feederscope
import numpy as np
import pandas as pd
from feederscope.readings import read

BUSES, SNAPSHOTS, ROUNDS = 334, 1000, 7


def chain(path: Path) -> None:
    buses = [f"{bus} {3 if bus == 1 else 1} 0.01 0 0 0 1 1 0 11 1 1.1 0.9;" for bus in range(1, BUSES + 1)]
    lines = [f"{bus} {bus + 1} 1e-4 1e-4 0 0 0 0 0 0 1 -360 360;" for bus in range(1, BUSES)]
    tables = {"bus": buses, "gen": ["1 0 0 10 -10 1 1 1 10 0;"], "branch": lines}
    parts = ["mpc.{} = [\n{}\n];\n".format(name, "\n".join(rows)) for name, rows in tables.items()]
    path.write_text("function mpc = chain\nmpc.version = '2';\nmpc.baseMVA = 1;\n" + "".join(parts))


def main() -> None:
    times = pd.date_range("2026-01-01", periods=SNAPSHOTS, freq="15min", tz="Europe/Berlin")
    sensors = pd.DataFrame(
        {"bus": np.repeat(np.arange(1, BUSES + 1), 3), "quantity": ["v_pu", "p_kw", "q_kvar"] * BUSES}
    )
    table = pd.DataFrame({"time": times}).merge(sensors, how="cross")
    table = table.assign(value=np.random.default_rng(0).normal(1, 0.01, len(table)).round(6), sigma=0.002)
    with tempfile.TemporaryDirectory() as name:
        case, csv = Path(name, "chain.m"), Path(name, "readings.csv")
        chain(case)
        table.to_csv(csv, index=False)
        grid = feederscope.Grid(case)
        sources: dict[str, pd.DataFrame | Path] = {
            "CSV file": csv,
            "DataFrame": table,
            "DataFrame, categorical quantity": table.astype({"quantity": "category"}),
        }
        ways: dict[str, Callable[[], object]] = {
            way: partial(read, grid, source, None, False) for way, source in sources.items()
        }
        best = dict.fromkeys(ways, float("inf"))
        for _ in range(ROUNDS):
            for way, work in ways.items():
                start = time.perf_counter()
                kept = work()
                best[way] = min(best[way], time.perf_counter() - start)
                del kept
    print(f"{len(table):,} readings, best of {ROUNDS}")
    for way, seconds in best.items():
        print(f"{way:32} {seconds * 1e3:6.0f} ms {seconds / best['CSV file']:6.2f}")


if __name__ == "__main__":
    main()
