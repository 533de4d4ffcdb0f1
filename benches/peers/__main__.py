"""Gives feederscope, power-grid-model (PGM), pandapower and cvxpy the same problems on one thread, checks that
the answers agree, and prints their times as Markdown. The exit status is 1 if a check fails.

Every load is metered to 1 %, and the voltage at the source and at every third bus to 0.2 %. A cold time covers
building the model from data in memory and one estimate; a prepared time covers a further estimate from the same
readings. PGM is called through its Python API, for its node output alone. Error bars are computed only where a
row says so. Unmetered loads are constant: bare, or with a drift, a forecast and a power factor as priors.

environment:
  FEEDERSCOPE_DATA     the folder whose grids/ holds the MATPOWER cases and european-lv.json, and whose cases/ holds
                       european-lv-weeks
  FEEDERSCOPE_VENV     the virtual environment to install into (default: benches/.venv)
  FEEDERSCOPE_PROFILE  cargo's profile (default: bench); dev builds sooner, and its times mean nothing
  PYTHON               the Python, 3.11 or later, that creates the environment (default: python3)
"""

import argparse
import platform
import sys
from contextlib import closing
from importlib.metadata import version

from . import series
from .cases import CASES, Grid
from .estimation import Comparison
from .ours import PROFILE, Ours, Refused
from .report import Report

NAMES = [*CASES, "series", "weeks", "relaxation"]
PARTS = ["pandapower", "cvxpy", "coupled"]


def arguments() -> argparse.Namespace:
    """The command line, checked."""
    parser = argparse.ArgumentParser(
        prog="bash benches/peers.sh",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )

    def add_list(flag: str, choices: list[str], default: list[str], purpose: str) -> None:
        def parse(text: str) -> list[str]:
            if unknown := [name for name in text.split(",") if name not in choices]:
                raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(choices)}")
            return text.split(",")

        parser.add_argument(flag, type=parse, default=default, metavar="A,B", help=f"{purpose}: {', '.join(choices)}")

    add_list("--only", NAMES, NAMES, "the cases to run")
    add_list("--skip", PARTS, [], "what to leave out")
    parser.add_argument("--rounds", type=int, default=7, metavar="N", help="turns of each tool (default: 7)")
    parser.add_argument("--scs-seconds", type=float, default=60, metavar="S", help="SCS's time limit (default: 60)")
    parser.add_argument(
        "--bare-buses",
        type=int,
        default=1200,
        metavar="N",
        help="the largest grid to solve with bare loads, which can take minutes beyond the default of 1200",
    )
    options = parser.parse_args()
    if not (options.rounds > 0 and options.scs_seconds > 0):
        parser.error("--rounds and --scs-seconds must be positive")
    return options


def run(name: str, ours: Ours, report: Report, options: argparse.Namespace) -> None:
    """Adds one case to the report."""
    if name == "relaxation":
        from . import with_cvxpy  # It takes seconds to import.

        with_cvxpy.compare(ours, report, options.rounds, None if "cvxpy" in options.skip else options.scs_seconds)
    elif name == "series":
        series.compare_single(ours, report, options.rounds)
    elif name == "weeks":
        series.compare_weeks(ours, report)
    elif CASES[name].location() is None:
        report.notes.append(f"`{name}` is skipped, as FEEDERSCOPE_DATA is not set.")
    else:
        comparison = Comparison(ours, Grid(ours, CASES[name]), report)
        comparison.run(
            options.rounds, "pandapower" not in options.skip, "coupled" not in options.skip, options.bare_buses
        )


def main() -> int:
    """Runs the cases, and returns the exit status."""
    options, report = arguments(), Report()
    with closing(Ours()) as ours:
        for name in options.only:
            print(f"running {name}", file=sys.stderr)
            try:
                run(name, ours, report, options)
            except Refused as error:
                report.failures.append(f"{name}: {error}")
    tools = ", ".join(f"{tool} {version(tool)}" for tool in ("power-grid-model", "pandapower", "cvxpy", "scs"))
    report.notes.append(
        f"The shortest times of {options.rounds} interleaved rounds, on one thread of {platform.system()} "
        f"{platform.machine()}, with cargo's `{PROFILE}` profile, {tools}."
    )
    print(report.markdown())
    for failure in report.failures:
        print(f"error: {failure}", file=sys.stderr)
    return 1 if report.failures else 0


if __name__ == "__main__":
    sys.exit(main())
