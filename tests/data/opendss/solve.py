"""Writes NAME.csv beside each NAME.dss that is given: OpenDSS's own snapshot solution, with controls off.

Usage: python solve.py *.dss   (needs opendssdirect.py)
"""

import sys
from pathlib import Path

from opendssdirect import dss  # type: ignore[import-untyped,import-not-found,unused-ignore]


def solve(script: Path) -> str:
    """The table bus,node,v_pu,angle_deg of the nodes 1 to 3."""
    dss.Text.Command("Clear")
    dss.Text.Command("Set DefaultBaseFrequency=60")
    dss.Text.Command(f'Redirect "{script}"')
    if script.parent.name == "saved":  # Save Circuit leaves this command out.
        dss.Text.Command("CalcVoltageBases")
    dss.Text.Command("Set ControlMode=off Tolerance=1e-10 MaxIterations=1000")
    dss.Text.Command("Solve")
    if not dss.Solution.Converged():
        raise RuntimeError(f"{script} did not converge")
    rows = ["bus,node,v_pu,angle_deg"]
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        polar = dss.Bus.puVmagAngle()
        for k, node in enumerate(dss.Bus.Nodes()):
            if node <= 3:
                rows.append(f"{bus},{node},{polar[2 * k]:.8f},{polar[2 * k + 1]:.6f}")
    return "\n".join(rows) + "\n"


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]]:
        path.with_suffix(".csv").write_text(solve(path))
