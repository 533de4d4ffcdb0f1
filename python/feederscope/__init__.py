"""State estimation for distribution grids, with an error bar on every number.

A grid is the path of an OpenDSS, pandapower, MATPOWER or power-grid-model file, a pandapower net, or a `Grid`.
Readings are a DataFrame with the columns time, bus, quantity, value and sigma, a meter export, or paths of either.

    result = feederscope.learn("Master.dss", "export.csv")   # a history, with nothing to tune
    result.state                                             # voltages and loads, each with its sigma
    result.findings                                          # what is wrong in the records
    result.to_html("report.html")

`estimate` and `track` solve windows or follow snapshots, `check` says what a layout of meters can see, `place` and
`probe` how to see more, and `feederscope.fleet` runs many feeders on Dask.

Powers are in kW and kvar of net consumption, voltages in per unit. A sigma is a standard deviation; infinity means
that the readings leave the value undetermined.
"""

from ._native import __version__
from .errors import FeederscopeError, FeederscopeWarning, InputError, NoSolutionError, UnsupportedError
from .estimation import Tracker, estimate, learn, track
from .grid import Grid
from .model import Model
from .planning import Observability, Plan, check, place, probe
from .readings import Format
from .result import Result

__all__ = [
    "FeederscopeError",
    "FeederscopeWarning",
    "Format",
    "Grid",
    "InputError",
    "Model",
    "NoSolutionError",
    "Observability",
    "Plan",
    "Result",
    "Tracker",
    "UnsupportedError",
    "__version__",
    "check",
    "estimate",
    "learn",
    "place",
    "probe",
    "track",
]
