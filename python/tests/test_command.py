"""The installed command, on its own demonstration and on long files."""

import os
import pty
import subprocess

import numpy as np
import pandas as pd
import pytest
from conftest import SMOKE, table_of


@pytest.fixture(scope="module")
def street(command, tmp_path_factory):
    """The demonstration, after the command that it suggests."""
    folder = tmp_path_factory.mktemp("demo")
    suggested = command("demo", "street", cwd=folder).stdout.splitlines()[-1].split()[1:]
    more = ["--findings", "findings.csv", "--save-model", "model.json", "--csv"]
    return folder, table_of(command(*suggested, *more, cwd=folder))


def test_the_demonstrations_faults_are_found(street):
    folder, rows = street
    findings = pd.read_csv(folder / "findings.csv")
    assert list(findings.columns[:7]) == ["what", "bus", "to_bus", "phase", "filed", "value", "sigma"]
    phases = findings[findings.what == "phase"]
    assert set(zip(phases.bus, phases.filed, phases.value, strict=True)) == {("home7", "b", "c"), ("home20", "c", "a")}
    assert rows[rows.bus == "home7"].groupby("phase").p_kw.mean().idxmax() == "c"
    assert np.isfinite(rows[["v_sigma", "p_sigma"]]).all(axis=None)
    assert "home20 is on phase a" in (folder / "street/report.html").read_text()


def test_without_learning_the_grid_is_a_suspect(command, street):
    text = command("estimate", "street/grid.dss", "street/export.csv", cwd=street[0]).stdout
    assert "the grid model is a suspect" in text and "--learn" in text


def test_several_files_and_a_workbook_give_the_one_files_result(command, street, tmp_path):
    grid, export = street[0] / "street/grid.dss", pd.read_csv(street[0] / "street/export.csv").head(26 * 6)
    export.to_csv(tmp_path / "all.csv", index=False)
    expected = table_of(command("estimate", grid, tmp_path / "all.csv", "--model", street[0] / "model.json", "--csv"))
    where = ["Bus", "Phase", "To bus"]
    export[["Meter", *where]].drop_duplicates().to_csv(tmp_path / "meters.csv", index=False)
    bare = pd.concat([export, export.tail(1).assign(Meter="stranger")]).drop(columns=where)
    bare[:70].to_csv(tmp_path / "first.csv", index=False)
    bare[70:].to_excel(tmp_path / "rest.xlsx", index=False)
    given = ["estimate", grid, "first.csv", "rest.xlsx", "--meter-table", "meters.csv", "--csv"]
    given += ["--model", street[0] / "model.json"]
    assert "--skip-unknown-meters" in command(*given, cwd=tmp_path, code=1).stderr
    done = command(*given, "--skip-unknown-meters", cwd=tmp_path)
    assert "stranger" in done.stderr
    np.testing.assert_allclose(table_of(done).p_kw, expected.p_kw, atol=1e-6)


def test_it_overwrites_no_input(command, files, tmp_path):
    before = files[1].read_bytes()
    assert "would overwrite" in command("estimate", *files, "--branches", files[1], code=2).stderr
    (tmp_path / "export.csv").write_bytes(before)
    command("demo", tmp_path, code=1)
    assert files[1].read_bytes() == (tmp_path / "export.csv").read_bytes() == before


def test_a_year_streams_in_the_memory_of_a_season(command, files, readings, tmp_path):
    command("estimate", *files, "--save-model", tmp_path / "model.json")

    def peak_kib(days):
        times = pd.date_range("2027-01-01", periods=96 * days, freq="15min").strftime("%Y-%m-%d %H:%M")
        cells = [part.drop(columns="time").to_csv(header=False, index=False) for _, part in readings.groupby("time")]
        with (tmp_path / "long.csv").open("w") as file:
            file.write("time,bus,quantity,value,sigma\n")
            for k, time in enumerate(times):
                file.writelines(f"{time},{line}\n" for line in cells[k // 4 % 24].splitlines())
        given = ["estimate", files[0], tmp_path / "long.csv", "--model", tmp_path / "model.json", "--csv"]
        with subprocess.Popen([command.program, *given], stdout=subprocess.PIPE) as process:
            # The peak is read while the command waits to write its last days. That of `wait4` includes Python's.
            rows = sum(1 for _ in zip(range(5 * 96 * (days - 10)), process.stdout, strict=False))
            with open(f"/proc/{process.pid}/status") as status:
                peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
            rows += sum(1 for _ in process.stdout)
        assert process.returncode == 0 and rows == 1 + 5 * len(times)
        return peak

    if not os.path.exists("/proc/self/status"):
        pytest.skip("it reads the peak memory from /proc")
    assert peak_kib(365) < 1.2 * peak_kib(90)


def test_a_closed_pipe_is_quiet_and_the_files_are_still_written(command, files, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    given = [command.program, "estimate", *files, "--window", "1", "--csv", "--losses", tmp_path / "losses.csv"]
    done = subprocess.run(given, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert len(pd.read_csv(tmp_path / "losses.csv")) == 72


def test_a_terminal_gets_a_progress_bar(command, files):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [command.program, "estimate", *files, "--learn"],
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm"},
    ):
        os.close(theirs)
        shown = b""
        try:
            while part := os.read(ours, 4096):
                shown += part
        except OSError:
            os.close(ours)
    assert b"learning" in shown and b"left" in shown


def test_completions_and_branches_of_a_power_flow(command, tmp_path):
    assert "--save-model" in command("completions", "bash").stdout
    command("powerflow", SMOKE / "grid.m", "--branches", tmp_path / "branches.csv")
    branches = pd.read_csv(tmp_path / "branches.csv")
    assert branches.p_to_kw.iloc[-1] == pytest.approx(-300, abs=1e-4)
