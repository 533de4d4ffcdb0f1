"""Compares the `powerflow` program with OpenDSS on random feeders, as written and as OpenDSS's Save Circuit rewrites them.

Usage: python random_feeders.py POWERFLOW FOLDER COUNT   (needs opendssdirect.py)

The scripts stay in FOLDER. It prints each one that is refused or differs by more than 1e-5 pu, and then exits with 1.
"""

import cmath
import math
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import TypeVar

from opendssdirect import DSSException, dss  # type: ignore[import-untyped,import-not-found,unused-ignore]
from solve import solve

T = TypeVar("T")

TOLERANCE = 1e-5
ROOT3 = math.sqrt(3)

LIBRARY = """
New WireData.big Runits=mi Rac=0.19 GMRunits=ft GMRac=0.031 Radunits=in Diam=0.93
New WireData.small rdc=0.0007 radius=0.005 runits=m radunits=m
New CNData.cn gmrac=0.0171 rac=0.41 diam=0.567 gmrunits=ft runits=mi radunits=in
~ diacable=1.29 k=13 gmrstrand=0.00208 rstrand=14.9 diastrand=0.064 ins=0.22 diains=1.06
New TSData.ts gmrac=0.13 rac=0.97 diam=0.368 gmrunits=in runits=mi radunits=in
~ diacable=1.06 diashield=0.88 tapelayer=0.005 tapelap=20 inslayer=0.22 diains=0.82
New XfmrCode.ct phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2]
~ xhl=2.1 xht=2.1 xlt=1.4 %imag=0.5 %noloadloss=0.2
New XYCurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
"""


@dataclass
class Bus:
    """`kv` is line to line. Nothing on a bus that is not `grounded` may draw a current to ground."""

    name: str
    kv: float
    nodes: list[int]
    grounded: bool = True
    split: bool = False
    zone: int = 0

    def at(self, nodes: list[int]) -> str:
        return ".".join([self.name, *map(str, nodes)])


class Feeder:
    def __init__(self, seed: int) -> None:
        self.random = Random(seed)
        self.lines = ["Clear", f"Set DefaultBaseFrequency={self.pick(60, 60, 50)}"]
        self.buses = [Bus("sourcebus", self.pick(12.47, 13.2, 34.5, 69.0), [1, 2, 3])]
        impedance = self.pick("", "mvasc3=900 700", "r1=0.1 x1=0.5 r0=0.2 x0=1.1", "isc3=9000 isc1=7000 x1r1=6")
        self.lines += [
            f"New Circuit.c basekv={self.buses[0].kv} pu={self.size(0.98, 1.05)} angle={self.pick(0, 30)} {impedance}",
            f"Set EarthModel={self.pick('Carson', 'FullCarson', 'Deri')}",
            LIBRARY,
        ]
        growth = [self.line] * 4 + [self.transformer, self.bank, self.regulator, self.service, self.series, self.tie]
        for _ in range(self.random.randint(3, 25)):
            self.random.choice(growth)(self.random.choice(self.buses[-5:]))
        for bus in self.buses[1:]:
            for _ in range(self.random.randint(0, 2)):
                self.random.choice([self.load] * 4 + [self.shunt, self.generation])(bus)
        self.lines.append(
            self.pick("", "", "Set LoadMult=0.7", "BatchEdit Load..* Vminpu=0.99", "Set AllocationFactors=0.6")
        )
        bases = {bus.kv for bus in self.buses} | {self.pick(0.48, 0.416, 7.2, 0.24, 0.12)}
        self.lines += [f"Set VoltageBases={sorted(bases)}", "CalcVoltageBases"]

    def pick(self, *choices: T) -> T:
        return self.random.choice(choices)

    def size(self, least: float, most: float) -> float:
        return float(f"{self.random.uniform(least, most):.4g}")

    def new(self, kind: str, text: str) -> str:
        name = f"n{len(self.lines)}"
        self.lines.append(f"New {kind}.{name} {text}")
        return name

    def grow(self, parent: Bus, nodes: list[int], kv: float = 0, grounded: bool = True) -> Bus:
        """A bus at the parent's level, or at a new one if `kv` is given."""
        name = f"b{len(self.buses)}"
        if kv:
            self.buses.append(Bus(name, kv, sorted(nodes), grounded, zone=len(self.buses)))
        else:
            self.buses.append(Bus(name, parent.kv, sorted(nodes), parent.grounded, parent.split, parent.zone))
        return self.buses[-1]

    def some_nodes(self, bus: Bus) -> list[int]:
        if bus.split or not bus.grounded or self.random.random() < 0.6:
            return bus.nodes
        return self.random.sample(bus.nodes, self.random.randint(1, len(bus.nodes)))

    def figures(self, count: int) -> str:
        """What gives a line of so many phases its impedance per kilometre."""

        def matrix(own: float, mutual: float) -> str:
            rows = [[self.size(0.9, 1.1) * (mutual if j < i else own) for j in range(i + 1)] for i in range(count)]
            return "[" + " | ".join(" ".join(f"{entry:.4f}" for entry in row) for row in rows) + "]"

        sequences = "r1=0.3 x1=0.4 r0=0.7 x0=1.2 " + self.pick("", "c1=9 c0=4", "b1=3 b0=2")
        matrices = f"rmatrix={matrix(0.4, 0.1)} xmatrix={matrix(0.7, 0.3)} " + self.pick("", f"cmatrix={matrix(9, -2)}")
        own = self.pick(sequences, matrices)
        kind = self.pick("own", "code", "code", "overhead", "cable")
        if kind == "own":
            return own
        if kind == "code":
            unit = self.pick("km", "mi", "kft")
            return "linecode=" + self.new(
                "LineCode", f"nphases={count} {self.pick('', 'basefreq=60')} {own} units={unit}"
            )
        if kind == "overhead":
            total, heights = count + 1, [9.0, 9.5, 9.0][:count] + [7.5]
            wires = f"wires=[{'big ' * count}small]"
        else:
            total, heights = count, [-1.2] * count
            wires = self.pick(f"cncables=[{'cn ' * count}]", f"tscables=[{'ts ' * count}]")
        places = f"x={[0.3 * k for k in range(total)]} h={heights} units=m"
        layout = f"spacing={self.new('LineSpacing', f'nconds={total} nphases={count} {places}')} {wires}"
        if self.pick(True, False):
            return layout
        return "geometry=" + self.new("LineGeometry", f"nconds={total} nphases={count} {layout} reduce=yes")

    def join(self, bus: Bus, other: Bus, nodes: list[int]) -> str:
        ends = self.random.sample([bus.at(nodes), other.at(nodes)], 2)
        unit, per_km = self.pick(("km", 1.0), ("m", 1000.0), ("ft", 3281.0), ("mi", 0.62))
        figures = self.figures(len(nodes))
        if "=[" in figures[:9] or figures.startswith("r1"):
            unit, per_km = "km", 1.0
        length = f"length={self.size(0.02, 0.1) * min(bus.kv, 10) * per_km:.5g} units={unit}"
        return self.new("Line", f"phases={len(nodes)} bus1={ends[0]} bus2={ends[1]} {figures} {length}")

    def line(self, bus: Bus) -> None:
        nodes = self.some_nodes(bus)
        self.join(bus, self.grow(bus, nodes), nodes)

    def tie(self, bus: Bus) -> None:
        others = [
            other for other in self.buses if other is not bus and (other.zone, other.nodes) == (bus.zone, bus.nodes)
        ]
        if others:
            name = self.join(bus, self.random.choice(others), bus.nodes)
            self.lines.append(self.pick("", "", f"Open Line.{name} {self.pick(1, 2)}", f"Disable Line.{name}"))

    def series(self, bus: Bus) -> None:
        nodes = self.some_nodes(bus)
        ends = f"phases={len(nodes)} bus1={bus.at(nodes)} bus2={self.grow(bus, nodes).at(nodes)}"
        kind, text = self.pick(
            ("Line", "switch=yes"),
            ("Line", "switch=y r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0"),
            ("Reactor", f"r=0.001 x={0.002 * bus.kv**2:.4g}"),
        )
        self.new(kind, f"{ends} {text}")

    def lower(self, bus: Bus) -> float:
        return self.pick(*[kv for kv in (24.9, 12.47, 4.16, 0.48, 0.208) if kv < 2.1 * bus.kv])

    def transformer(self, bus: Bus) -> None:
        if len(bus.nodes) < 3 or bus.split:
            return
        first = self.pick("wye", "delta") if bus.grounded else "delta"
        windings = [f"wdg=1 bus={bus.name} conn={first} kv={bus.kv} kva=2000 tap={self.pick(1, 1, 0.975)}"]
        for k in range(2, self.pick(3, 3, 4)):
            kv, conn = self.lower(bus), self.pick("wye", "wye", "delta")
            far = self.grow(bus, [1, 2, 3], kv, conn == "wye").name
            far += self.pick("", "", ".1.2.3.4 rneut=0.01 xneut=0.02") if conn == "wye" else ""
            windings.append(f"wdg={k} bus={far} conn={conn} kv={kv} kva={self.pick(2000, 1500)} %r={self.size(0.2, 1)}")
        more = self.pick("", "%imag=1 %noloadloss=0.3", "leadlag=euro", "%loadloss=1.4")
        self.new("Transformer", f"windings={len(windings)} xhl=6 xht=9 xlt=5\n~ " + "\n~ ".join([*windings, more]))

    def unit(self, buses: list[str], kvs: list[float], more: str = "") -> str:
        ratings = f"kvs={[round(kv, 4) for kv in kvs]} kvas={[500] * len(kvs)}"
        return self.new("Transformer", f"phases=1 windings={len(kvs)} buses=[{' '.join(buses)}] {ratings} {more}")

    def bank(self, bus: Bus) -> None:
        """Single-phase units in wye or open wye, to wye, delta or open delta, which may have a lighting unit."""
        if bus.split or not bus.grounded:
            return
        kv, to_delta = self.lower(bus), len(bus.nodes) > 1 and self.pick(True, False)
        has_lights = to_delta and self.pick(True, False)
        nodes = bus.nodes[: self.pick(2, 3)] if to_delta else self.some_nodes(bus)
        far = self.grow(bus, [1, 2, 3] if to_delta else nodes, 0.24 if has_lights else kv, not to_delta)
        for k, node in enumerate(nodes):
            if has_lights and k == 0:
                self.unit([bus.at([node]), far.at([1, 0]), far.at([0, 2])], [bus.kv / ROOT3, 0.12, 0.12], "xht=7 xlt=5")
                self.new("Load", f"1 {far.at([1, 0])} .12 kVA=3 pf=.95")
            elif to_delta:
                self.unit([bus.at([node]), far.at([k + 1, (k + 1) % 3 + 1])], [bus.kv / ROOT3, far.kv])
            else:
                self.unit([bus.at([node]), far.at([node])], [bus.kv / ROOT3, kv / ROOT3], "xhl=2")

    def regulator(self, bus: Bus) -> None:
        if bus.split or bus.kv < 1:
            return
        far = self.grow(bus, bus.nodes)
        far.zone = len(self.buses) + 1000
        coils = [[node] for node in bus.nodes] if bus.grounded else [[1, 2], [3, 2]]
        for coil in coils:
            kv = bus.kv / ROOT3 if bus.grounded else bus.kv
            tap = 1 + self.random.randint(-8, 8) / 160
            name = self.unit([bus.at(coil), far.at(coil)], [kv, kv], f"xhl=0.1 %loadloss=0.01 taps=[1 {tap}]")
            self.new("RegControl", f"transformer={name} winding=2 vreg=122 {self.pick('', '', 'tapnum=3')}")
        if not bus.grounded:
            self.new("Line", f"phases=1 bus1={bus.at([2])} bus2={far.at([2])} r0=1e-3 r1=1e-3 x0=0 x1=0 c0=0 c1=0")

    def service(self, bus: Bus) -> None:
        if bus.kv < 1:
            return
        coil = self.random.sample(bus.nodes, self.pick(1, min(2, len(bus.nodes))) if bus.grounded else 2)
        kv = bus.kv / ROOT3 if len(coil) == 1 else bus.kv
        if self.pick(True, True, False):
            far = self.grow(bus, [1, 2], 0.208)
            far.split = True
            buses = f"buses=[{bus.at(coil)} {far.at([1, 0])} {far.at([0, 2])}]"
            self.new("Transformer", f"xfmrcode=ct {buses} wdg=1 kv={kv:.4f}")
        else:
            node = self.pick(1, coil[0])
            self.unit([bus.at(coil), self.grow(bus, [node], 0.416).at([node])], [kv, 0.24], "xhl=2")

    def connection(self, bus: Bus) -> tuple[str, float]:
        """An element's place on a bus, and a power in kW that the bus can carry."""
        nodes = self.random.sample(bus.nodes, self.random.randint(1 if bus.grounded else 2, len(bus.nodes)))
        if len(nodes) > 1 and (not bus.grounded or self.pick(True, False)):
            kv = 0.24 if bus.split else bus.kv
            text = f"phases={3 if len(nodes) == 3 else 1} bus1={bus.at(nodes)} conn=delta kv={kv}"
        else:
            text = f"phases={len(nodes)} bus1={bus.at(nodes)} kv={bus.kv / (ROOT3 if len(nodes) == 1 else 1):.4f}"
        return text, self.size(0.2, 1) * min(25 * bus.kv, 60)

    def load(self, bus: Bus) -> None:
        place, kw = self.connection(bus)
        factor = self.pick(0.9, 0.98, -0.95, 1.0)
        power = self.pick(
            f"kw={kw:.3f} pf={factor}",
            f"kw={kw:.3f} kvar={kw / 3:.3f}",
            f"kva={kw:.3f} pf={factor}",
            f"pf={factor} xfkva={kw:.3f} allocationfactor=0.8",
            f"kwh={150 * kw:.1f} pf={factor} cfactor=3",
        )
        model = self.pick(
            "1", "1", "2", "3", "4 cvrwatts=0.8 cvrvars=3", "5", "6", "7", "8 zipv=[.3 .3 .4 .5 .2 .3 .5]"
        )
        more = self.pick("", "", "vminpu=0.99 vmaxpu=1.01", "status=fixed", "vminpu=0.7")
        name = self.new("Load", f"{place} {power} model={model} {more}")
        edit = self.pick("allocationfactor=0.7", "pf=0.93", f"kw={kw / 2:.3f}", "enabled=no")
        self.lines.append(self.pick("", "", "", f"Load.{name}.{edit}"))

    def shunt(self, bus: Bus) -> None:
        place, kvar = self.connection(bus)
        kind, more = self.pick(("Capacitor", ""), ("Capacitor", "numsteps=2 states=[1 0]"), ("Reactor", ""))
        self.new(kind, f"{place} kvar={kvar:.3f} {more}")

    def generation(self, bus: Bus) -> None:
        place, kw = self.connection(bus)
        reactive = self.pick("pf=1", "pf=-0.95", "pf=0.9", f"kvar={kw / 4:.3f}")
        # OpenDSS gives a third of its admittance to a generator across two phases.
        models = (1, 1, 2, 4, 5, 7) if "phases=3" in place or "delta" not in place else (1,)
        kind, text = self.pick(
            ("Generator", f"kw={kw:.3f} {reactive} model={self.pick(*models)}"),
            ("PVSystem", f"kva={kw:.3f} pmpp={kw * self.size(0.8, 1.3):.3f} irrad={self.size(0.1, 1)} {reactive}"),
            ("PVSystem", f"kva={kw:.3f} pmpp={kw:.3f} effcurve=eff %pmpp=80 {reactive}"),
            ("Storage", f"kwrated={kw:.3f} kva={kw:.3f} kwhrated=90 %stored=50 state={self.pick('ch', 'dis', 'idl')}"),
        )
        self.new(kind, f"{place} {text}")


def phasors(table: str) -> dict[tuple[str, str], complex]:
    rows = [row.split(",") for row in table.splitlines()[1:]]
    nodes = {"a": "1", "b": "2", "c": "3"}
    return {
        (bus, nodes.get(node, node)): cmath.rect(float(pu), math.radians(float(deg))) for bus, node, pu, deg in rows
    }


def difference(program: str, script: Path) -> float | None:
    """The largest difference in pu, unless OpenDSS finds no solution."""
    try:
        theirs = phasors(solve(script))
    except (RuntimeError, DSSException):
        return None
    run = subprocess.run([program, script], capture_output=True, text=True, check=False)
    if run.returncode != 0:
        print(script, run.stderr.splitlines()[-1])
        return math.inf
    ours = phasors(run.stdout)
    worst, node = max((abs(ours.get(node, 0) - voltage), node) for node, voltage in theirs.items())
    if worst > TOLERANCE:
        print(f"{script}: {worst:.1e} pu at {node}")
    return worst


def main(program: str, folder: Path, count: int) -> bool:
    found = []
    for seed in range(count):
        script = folder / str(seed) / "feeder.dss"
        script.parent.mkdir(parents=True, exist_ok=True)
        script.write_text("\n".join(Feeder(seed).lines) + "\n")
        found.append(difference(program, script))
        if found[-1] is not None:
            dss.Text.Command(f'Save Circuit dir="{script.parent / "saved"}"')
            found.append(difference(program, script.parent / "saved" / "Master.dss"))
    compared = [worst for worst in found if worst is not None]
    close = [worst for worst in compared if worst <= TOLERANCE]
    print(
        f"{len(close)} of {len(compared)} scripts agree, to {max(close):.1e} pu; OpenDSS fails on {found.count(None)}"
    )
    return len(close) == len(compared)


if __name__ == "__main__":
    sys.exit(not main(str(Path(sys.argv[1]).resolve()), Path(sys.argv[2]).resolve(), int(sys.argv[3])))
