"""The shortest times of tools that take turns."""

import math
from collections.abc import Callable, Mapping
from time import perf_counter

# A turn repeats its work for this long, so that a small problem is timed with warm caches in every tool.
BURST_S = 0.03

Turn = Callable[[], float]


def turn(work: Callable[[], object]) -> Turn:
    """Times work as benches/peer.rs does: the shortest run of a burst, without freeing its result."""

    def burst() -> float:
        begun, best = perf_counter(), math.inf
        while best == math.inf or perf_counter() - begun < BURST_S:
            start = perf_counter()
            result = work()
            best = min(best, perf_counter() - start)
            del result
        return best

    return burst


def race(turns: Mapping[str, Turn], rounds: int) -> dict[str, float]:
    """The shortest seconds of each. They alternate, so that a busy spell hits them all."""
    best = dict.fromkeys(turns, math.inf)
    for _ in range(rounds):
        for name, run in turns.items():
            best[name] = min(best[name], run())
    return best


def milliseconds(seconds: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{seconds * 1e3:,.{max(0, -1 - math.floor(math.log10(seconds)))}f}"
