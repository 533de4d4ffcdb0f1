"""pandapower's weighted least squares, on a balanced grid."""

import logging
import math
import warnings
from typing import Any

import numpy as np
import pandapower  # type: ignore
from pandapower.estimation import estimate  # type: ignore

from .cases import VOLTAGE_SIGMA_PU, Grid, Phasors, Readings

# It raises any smaller sigma to this one, in per unit. The power base is chosen so that none is smaller.
SMALLEST_SIGMA_PU = 1e-5
# A bus without load reads zero, with this share of the best meter's sigma.
ZERO_INJECTION_SHARE = 0.1


class NotConverged(Exception):
    """pandapower found no estimate."""


class Estimator:
    """A network with its measurements. Building it is not timed."""

    def __init__(self, grid: Grid, readings: Readings) -> None:
        logging.getLogger("pandapower").setLevel(logging.CRITICAL)
        pp: Any = pandapower
        self.start = "flat"
        zero_sigma = ZERO_INJECTION_SHARE * readings.power_sigma_kva.min() / 1e3
        self.net = net = pp.create_empty_network(sn_mva=zero_sigma / SMALLEST_SIGMA_PU)
        pp.create_buses(net, len(grid.kv), grid.kv)
        pp.create_ext_grid(net, grid.source)

        lines = [branch for branch in grid.branches if grid.is_line(branch)]
        start, end, r, x, _, b, _, _ = np.array(lines).T
        start, end = start.astype(int), end.astype(int)
        ohms = np.array(grid.kv)[end] ** 2
        nanofarads = 1e9 * b / ohms / (2 * math.pi * net.f_hz)
        pp.create_lines_from_parameters(net, start, end, 1.0, r * ohms, x * ohms, nanofarads, 1.0)
        shunts = list(grid.shunts)
        for branch in grid.branches:
            if not grid.is_line(branch):
                pp.create_transformer_from_parameters(
                    net,
                    branch.start,
                    branch.end,
                    sn_mva=1.0,
                    vn_hv_kv=grid.kv[branch.start] * branch.ratio,
                    vn_lv_kv=grid.kv[branch.end],
                    vkr_percent=100 * branch.r,
                    vk_percent=100 * math.hypot(branch.r, branch.x),
                    pfe_kw=0.0,
                    i0_percent=0.0,
                    shift_degree=branch.shift_deg,
                )
                if half := complex(branch.g, branch.b) / 2:
                    shunts += [(branch.start, half / branch.ratio**2), (branch.end, half)]
        for bus, admittance in shunts:
            pp.create_shunt(net, bus, q_mvar=-admittance.imag, p_mw=admittance.real)

        for bus, voltage in zip(grid.voltage_meters, readings.voltage_pu[:, 0]):
            pp.create_measurement(net, "v", "bus", voltage, VOLTAGE_SIGMA_PU, bus)
        powers, sigmas = np.zeros(len(grid.kv), complex), np.full(len(grid.kv), zero_sigma)
        powers[grid.loaded] = readings.power_kva[:, 0] / 1e3
        sigmas[grid.loaded] = readings.power_sigma_kva[:, 0] / 1e3
        for bus, (power, sigma) in enumerate(zip(powers, sigmas)):
            if bus != grid.source:
                pp.create_measurement(net, "p", "bus", power.real, sigma, bus)
                pp.create_measurement(net, "q", "bus", power.imag, sigma, bus)

    def start_from(self, voltages: Phasors) -> None:
        """Replaces the flat start."""
        self.start = "results"
        self.net.res_bus = self.net.res_bus.reindex(self.net.bus.index)
        self.net.res_bus["vm_pu"], self.net.res_bus["va_degree"] = np.abs(voltages), np.degrees(np.angle(voltages))

    def solve(self) -> None:
        """An estimate. pandapower converts the network anew in each."""
        with warnings.catch_warnings(action="ignore"):  # Its use of pandas warns in each call.
            outcome = estimate(self.net, init=self.start, zero_injection=None)
        if not (outcome["success"] if isinstance(outcome, dict) else outcome):
            raise NotConverged("it did not converge")

    def voltages(self) -> Phasors:
        """The estimate, as one column."""
        self.solve()
        magnitude, angle_deg = self.net.res_bus_est[["vm_pu", "va_degree"]].to_numpy().T
        voltages: Phasors = magnitude * np.exp(1j * np.radians(angle_deg))
        return voltages[:, None]
