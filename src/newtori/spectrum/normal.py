"""The linearised dynamics normal to a torus.

The tangent directions have the multiplier 1, as have the actions and the energy that are conjugate to them, and
the direction across a section has 0. Projecting them out of J leaves the multipliers that tell of stability.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from newtori.arrays import in_blocks
from newtori.grid import series
from newtori.grid.layout import Layout, ladder
from newtori.grid.routing import resample, share_out
from newtori.invariance import footprint
from newtori.invariance.quantities import ENERGY, Member
from newtori.invariance.state import State
from newtori.spectrum.exponents import Cocycle

FAINTEST = 1e-8  # multiplier, relative to the largest entry of J, that stands clear of J's errors
RESOLVED = 1e-9  # tail of J's modes, relative to its size
_MOST_VALUES = 2**24  # numbers in J on a finer grid than the torus's


class NormalDynamics:
    """`full` is J and `matrices` the projected J, at this rank's points; `count` directions remain. Collective."""

    def __init__(self, state: State) -> None:
        self.state, self.transform = state, state.transform()
        tight = replace(state, system=state.system.tightened())
        self.full = tight.linearize(state.points(self.transform)).assembled()
        self.rank = len(self.full)
        here, ahead = self._trivial(None), self._trivial(state.shift)
        self.count = self.rank - here.shape[1]
        self.matrices = in_blocks(_project, 2**12, self.full, here, ahead) if here.size else self.full
        self.faintest = np.log(FAINTEST * state.layout.team.max(abs(self.matrices).max(initial=1e-300)))

    def cocycle(self) -> Cocycle:
        """The projected J, on a grid that resolves it. That may be finer or coarser than the torus's."""
        dynamics, before = self, np.inf
        while True:
            layout = dynamics.state.layout
            modes = np.array([dynamics.transform.to_modes(row) for row in dynamics.matrices])
            flat = modes.reshape(self.rank**2, *layout.spectral_shape)
            beyond = [np.sqrt(np.cumsum(part[::-1])[::-1]) for part in series.profiles(layout, series.power(flat))]
            tails = np.array([rest[-max(2, len(rest) // 8)] / max(rest[0], 1e-300) for rest in beyond])
            shape = [ladder(2 * n) if tail > RESOLVED else n for n, tail in zip(layout.shape, tails, strict=True)]
            is_noise = before / 2 < tails.max() < 1e-5
            if tails.max() <= RESOLVED or is_noise or np.prod(shape) * self.rank**2 > _MOST_VALUES:
                break
            if footprint.shortage(self.state.system, layout.team, shape):
                break
            dynamics, before = NormalDynamics(self.state.on(Layout(layout.team, shape))), tails.max()
        kept = [max(np.count_nonzero(rest > 1e-3 * RESOLVED * rest[0]), 2) for rest in beyond]
        small = Layout(layout.team, [2 * count for count in kept])
        coefficients = resample(flat, layout, small).reshape(self.rank, self.rank, *small.spectral_shape)
        return Cocycle(small, coefficients, self.state.shift)

    def tangents(self, offset: np.ndarray | None) -> np.ndarray:
        """v(s + offset): (r, n, points)."""
        state, factor = self.state, 1.0 if offset is None else self.transform.phases(offset)
        result = np.empty((self.rank, state.internal_angles, state.layout.points))
        for axis in range(state.internal_angles):
            result[:, axis] = self.transform.to_points(state.tangent(axis)[: self.rank], factor)
        return result

    def _trivial(self, offset: np.ndarray | None) -> np.ndarray:
        state, system = self.state, self.state.system
        parts = [self.tangents(offset)]
        if system.symplectic and system.keeps_form and Member(0) not in state.held:
            parts.append(np.tensordot(state.form()[0], parts[0], 1))
        if ENERGY in state.held:
            x = state.points(self.transform, offset)
            gradient = share_out(state.layout, lambda x: (system.energy_gradient(x),), x)[0]
            parts.append(state.scaled(gradient, 1)[:, None])
        for held in state.held:
            if isinstance(held, Member):
                direction = held.gradient(state, np.empty(0), self.transform)[: self.rank]
                parts.append(
                    self.transform.to_points(direction, 1.0 if offset is None else self.transform.phases(offset))[
                        :, None
                    ]
                )
        if system.section:
            parts.append(np.zeros((self.rank, 1, state.layout.points)))
            parts[-1][system.section.coordinate] = 1
        return np.concatenate(parts, axis=1)

    def lifted(self, bundle: np.ndarray, multiplier: complex) -> np.ndarray:
        """The invariant bundle (r, points) that has this normal part: it needs a tangent part too."""
        transform, n = self.transform, self.state.internal_angles
        if n == 0:
            return bundle
        phases = transform.phases(self.state.shift)
        ahead = np.moveaxis(self.tangents(self.state.shift), -1, 0)
        spill = np.einsum("ijn,jn->ni", self.full - self.matrices, bundle)[..., None]
        source = np.linalg.solve(ahead.swapaxes(1, 2) @ ahead, ahead.swapaxes(1, 2) @ spill)[..., 0].T
        # μ a(s + ω) − a(s) = source. Times the conjugate operator, the left side has real coefficients.
        behind = self._filtered(source, phases)
        source = np.conj(multiplier) * behind - source
        divisors = (multiplier * phases - 1) * (np.conj(multiplier) * phases - 1)
        amounts = self._filtered(source, 1 / np.where(abs(divisors) > 1e-24, divisors, np.inf))
        return bundle + np.einsum("ian,an->in", self.tangents(None), amounts)

    def _filtered(self, values: np.ndarray, factor: np.ndarray) -> np.ndarray:
        real, imaginary = (
            self.transform.to_points(self.transform.to_modes(part), factor) for part in (values.real, values.imag)
        )
        return real + 1j * imaginary


def _project(jacobian: np.ndarray, here: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    matrices = np.moveaxis(jacobian, -1, 0)
    right, left = (np.linalg.qr(np.moveaxis(part, -1, 0))[0] for part in (here, ahead))
    matrices = matrices - matrices @ right @ right.swapaxes(1, 2)
    return np.moveaxis(matrices - left @ (left.swapaxes(1, 2) @ matrices), 0, -1)
