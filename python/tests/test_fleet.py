import os
import signal
import time
from pathlib import Path

import distributed
import feederscope as fs
import pandas as pd
import pytest
from feederscope import fleet


@pytest.fixture
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **loopback) as client:
        yield client


def test_a_fleet_loses_nothing_to_a_bad_feeder_or_a_dead_worker(client, files, net, readings, tmp_path):
    def job(grid, readings, *, mark=None, **options):
        """The first worker to take the marked feeder is killed while it has it."""
        if mark is not None and not Path(mark).exists():
            Path(mark).write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60)
        return fs.learn(grid, readings, **options)

    workers, folder = set(client.run(os.getpid).values()), tmp_path / "out"
    feeders = [
        fleet.Feeder(f"f{k}", fs.Grid(net), readings.assign(sigma=readings.sigma * (1 + k / 10))) for k in range(3)
    ]
    feeders.insert(1, fleet.Feeder("bad", files[0], readings.replace({"bus": {40: 77}})))
    feeders.insert(3, fleet.Feeder("unlucky", *files, {"mark": str(tmp_path / "mark")}))
    first = fleet.run(feeders, folder, client=client, job=job)

    assert int((tmp_path / "mark").read_text()) in workers
    assert first.status.to_dict() == {"f0": "done", "bad": "failed", "f1": "done", "unlucky": "done", "f2": "done"}
    assert "bus 77 is not in the grid" in first.message["bad"]
    for feeder in feeders[2:4]:
        expected = fs.learn(feeder.grid, feeder.readings)
        written = pd.read_csv(folder / feeder.name / "state.csv", float_precision="round_trip")
        assert written.p_kw.tolist() == expected.state.p_kw.tolist()
        assert (folder / feeder.name / "model.json").read_text() == expected.model.to_json()

    # The rerun does what failed, what has changed, and what was cut short while it was written.
    stamp = (folder / "f0/state.csv").stat().st_mtime_ns
    (folder / "f1/done.json").unlink()
    rerun = [feeders[0], fleet.Feeder("bad", *files), feeders[2], fleet.Feeder("f2", net, readings)]
    second = fleet.run(rerun, folder, client=client, job=job)
    assert second.status.to_dict() == {"f0": "skipped", "bad": "done", "f1": "done", "f2": "done"}
    assert (folder / "f0/state.csv").stat().st_mtime_ns == stamp
    assert set(fleet.run(rerun, folder, client=client, job=job).status) == {"skipped"}


def test_without_a_client_it_starts_its_own_workers(files, tmp_path):
    table = fleet.run([fleet.Feeder("one", *files)], tmp_path / "out", job=fs.estimate, window=1)
    assert table.status.tolist() == ["done"]
    assert "one at a time" in (tmp_path / "out/one/summary.txt").read_text()


@pytest.mark.parametrize("names", [["../up"], [".."], ["a", "A"]])
def test_names_that_are_no_folders_of_their_own_are_refused(names, files, tmp_path):
    with pytest.raises(fs.InputError):
        fleet.run([fleet.Feeder(name, *files) for name in names], tmp_path)
