"""Many feeders on a Dask cluster. It needs the extra `fleet`: `pip install "./python[fleet]"`."""

from __future__ import annotations

import hashlib
import json
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .errors import FeederscopeWarning, InputError
from .estimation import learn
from .grid import FilePath, Grid, GridLike
from .readings import ReadingsLike
from .result import Result

if TYPE_CHECKING:
    from distributed import Client

# It is written last, so a folder that has it is whole.
_RECEIPT = "done.json"


@dataclass(frozen=True)
class Feeder:
    """One job of a fleet.

    Attributes:
        name: The name of its folder of results.
        grid: A path that the workers can open, or a `Grid` or a pandapower net, which is sent to them.
        readings: Paths that the workers can open, or DataFrames, which are sent to them.
        options: Keywords for this feeder alone, such as `format` or `model`.
    """

    name: str
    grid: GridLike
    readings: ReadingsLike
    options: Mapping[str, Any] = field(default_factory=dict)


def _describe(value: object) -> object:
    """What tells one input from another: a file's size and time, a table's content, or the value itself."""
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        status = os.stat(value)
        return [os.path.abspath(value), status.st_size, status.st_mtime_ns]
    if isinstance(value, pd.DataFrame):
        cells = pd.util.hash_pandas_object(value).to_numpy().tobytes()
        return [list(map(str, value.columns)), hashlib.sha256(cells).hexdigest()]
    if isinstance(value, Mapping):
        is_net = isinstance(value.get("bus"), pd.DataFrame)
        return _describe(Grid(value)) if is_net else {str(key): _describe(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_describe(each) for each in value]
    if is_dataclass(value):
        return {each.name: _describe(getattr(value, each.name)) for each in fields(value)}
    if value is None or isinstance(value, str | int | float | os.PathLike):
        return str(value)
    return hashlib.sha256(pickle.dumps(value, protocol=5)).hexdigest()


def _solve(job: Callable[..., Result], feeder: Feeder, options: Mapping[str, Any]) -> tuple[dict[str, str], str, float]:
    """Runs on a worker. The files travel back as text, so that only the client writes."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FeederscopeWarning)
        result = job(feeder.grid, feeder.readings, **options)
    files = {"state.csv": result.state.to_csv(index=False), "summary.txt": f"{result}\n"}
    if options.get("report", True):
        files["report.html"] = result.to_html()
    if result.model is not None:
        files["model.json"] = result.model.to_json()
        files["findings.csv"] = result.findings.to_csv(index=False)
    return files, "" if result.is_complete else "; ".join(result.warnings[:1]), time.perf_counter() - start


def _receipt(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / _RECEIPT).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


def _store(folder: Path, files: Mapping[str, str], receipt: Mapping[str, object]) -> None:
    """Puts a run's files in place of the last one's, and leaves other files alone."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (_RECEIPT, "state.csv", "summary.txt", "report.html", "model.json", "findings.csv"):
        (folder / name).unlink(missing_ok=True)
    for name, text in {**files, _RECEIPT: json.dumps(receipt)}.items():
        (folder / name).write_text(text, encoding="utf-8")


def _check_names(feeders: list[Feeder]) -> None:
    seen = set()
    for feeder in feeders:
        name = feeder.name
        if not isinstance(name, str) or name.strip(". ") == "" or any(mark in name for mark in "/\\:\0"):
            raise InputError(f"the feeder name {name!r} cannot be the name of a folder")
        # Some file systems do not tell the letter cases apart.
        if name.casefold() in seen:
            raise InputError(f"two feeders are named {name!r}")
        seen.add(name.casefold())


def run(
    feeders: Iterable[Feeder],
    folder: FilePath,
    *,
    client: Client | None = None,
    job: Callable[..., Result] = learn,
    on_done: Callable[[str, str], object] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Runs each feeder on a cluster, and writes its results to `folder/NAME` as soon as they are there.

    They are state.csv, summary.txt and report.html, and from learning model.json and findings.csv. A feeder that
    fails does not lose the others, and the work of a worker that dies is done by another. A rerun skips each feeder
    that is done, unless its options or the files that it names have changed.

    Args:
        feeders: The jobs.
        folder: Where the results go, on the caller's machine.
        client: A `distributed.Client`. The default is the current one, or else processes on this machine.
        job: `learn`, `estimate` or `track`.
        on_done: Called with each feeder's name and status.
        options: Keywords of `job` for all feeders.

    Returns:
        For each name its status (done, skipped or failed), the seconds that it took, and a message.
    """
    try:
        import distributed
    except ImportError as error:
        raise ImportError("feederscope.fleet needs Dask, which the package's extra `fleet` installs") from error

    feeders, root = list(feeders), Path(folder)
    _check_names(feeders)
    rows: dict[str, tuple[str, float, str]] = {}

    def record(name: str, status: str, seconds: float, message: str) -> None:
        rows[name] = (status, seconds, message)
        if on_done is not None:
            on_done(name, status)

    pending = []
    for feeder in feeders:
        settings = {**options, **feeder.options}
        try:
            inputs = _describe([getattr(job, "__name__", ""), feeder.grid, feeder.readings, settings])
        except Exception as error:  # noqa: BLE001
            record(feeder.name, "failed", float("nan"), f"{type(error).__name__}: {error}")
            continue
        fingerprint = hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()
        receipt = _receipt(root / feeder.name)
        if receipt.get("fingerprint") == fingerprint:
            record(feeder.name, "skipped", receipt.get("seconds", float("nan")), receipt.get("message", ""))
        else:
            pending.append((feeder, settings, fingerprint))

    if pending:
        with _cluster(client) as cluster:
            waiting = {cluster.submit(_solve, job, *one[:2], pure=False): one for one in pending}
            for future in distributed.as_completed(list(waiting)):
                feeder, _, fingerprint = waiting.pop(future)
                try:
                    files, message, seconds = future.result()
                    receipt = {"fingerprint": fingerprint, "seconds": seconds, "message": message}
                    _store(root / feeder.name, files, receipt)
                except (Exception, CancelledError) as error:  # noqa: BLE001
                    record(feeder.name, "failed", float("nan"), f"{type(error).__name__}: {error}")
                else:
                    record(feeder.name, "done", seconds, message)
                future.release()
    table = [(feeder.name, *rows[feeder.name]) for feeder in feeders]
    return pd.DataFrame(table, columns=["name", "status", "seconds", "message"]).set_index("name")


def _cluster(client: Client | None) -> AbstractContextManager[Client]:
    """The caller's client, which stays open, or one of our own that listens on loopback alone."""
    import distributed

    try:
        return nullcontext(client or distributed.default_client())
    except ValueError:
        loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        return distributed.Client(threads_per_worker=1, scheduler_kwargs=scheduler, **loopback)
