"""A fixed point of the map with a complex pair of multipliers, and the tiny circle round it."""

from __future__ import annotations

import numpy as np

from newtori.descent.grids import Grids
from newtori.descent.run import Run
from newtori.equations.problem import Problem
from newtori.equations.quantities import AMPLITUDE, ENERGY, Constraint
from newtori.equations.state import State
from newtori.errors import InputError, NoTorus, Undefined
from newtori.grid import series
from newtori.guesses import chains
from newtori.log import log
from newtori.systems import scales
from newtori.systems.base import System
from newtori.systems.iterate import raised

DEFAULT_AMPLITUDE = 1e-3  # times the size of the orbit, or 1 if that is ordinary
SEED = 0.1  # share of that at which the linearization serves as a guess
_NO_FORCING = np.empty((0, 1))


def fixed_point(system: System, point: np.ndarray, energy: float | None) -> np.ndarray:
    """The fixed point near `point`, on this energy level if there is one."""
    x = point[:, None].copy()
    for _ in range(40):
        jacobian = _full_jacobian(system, x) - np.eye(len(x))
        defect = system.difference(system.image(x, _NO_FORCING)[0], x)[:, 0] / system.scale
        if energy is not None:
            jacobian = np.vstack([jacobian, system.energy_gradient(x).T * system.scale / system.energy_scale])
            defect = np.append(defect, (system.energy(x) - energy) / system.energy_scale)
        change = np.linalg.lstsq(jacobian, defect, rcond=1e-11)[0]
        x -= (change * system.scale)[:, None]
        if abs(change).max() < 1e-10 and abs(defect).max() < 1e-6:
            return x[:, 0]
    raise NoTorus("diverged", "there is no periodic orbit near guess.periodic")


def period(system: System, point: np.ndarray) -> int:
    """Of the orbit that the point lies on. A rough guess for an elliptic fixed point also comes back, but to no
    periodic point of its own."""
    if (power := chains.period(system, point)) == 1:
        return 1
    try:
        centre = fixed_point(raised(system, power), point, None)
        stride, miss = (
            abs(system.difference(x, centre) / system.scale).max() for x in (system.orbit(centre, 1)[:, 0], point)
        )
    except (NoTorus, Undefined):
        return 1
    return power if miss < 0.1 * stride else 1


def size_of(system: System, centre: np.ndarray, vector: np.ndarray) -> float:
    """Of a flow's periodic orbit. For a fixed point, how far along the vector the map stays about linear."""
    extent = system.extent(centre)
    if extent is not None and (extent > 1e-6 * system.scale).any():
        typical = np.median(extent[extent > 1e-6 * system.scale], keepdims=True)
        return float(scales.grouped(np.minimum(typical, system.scale.max()))[0])
    if centre.any() or system.is_integrated:
        return float(system.scale.max())
    ring = np.outer(vector, np.exp(1j * np.arange(6.0))).real
    linear, sizes = _full_jacobian(system, centre[:, None]) @ (ring / system.scale[:, None]), abs(vector) + 1e-300
    for size in 10.0 ** np.arange(-20, 20):
        try:
            bend = system.image(size * ring, np.empty((0, 6)))[0] / size - linear * system.scale[:, None]
        except (InputError, Undefined):
            return size / 10
        if (share := abs(bend / sizes[:, None])[sizes > 1e-200].max()) > 0.1 and size > 1e-20:
            return float(scales.grouped(np.array([size / np.sqrt(share)]))[0])
    return 1.0


def _full_jacobian(system: System, x: np.ndarray) -> np.ndarray:
    block = system.linearize(x, _NO_FORCING).assembled()[..., 0]
    return np.pad(block, (0, len(x) - len(block)))


def centre_pair(system: System, centre: np.ndarray) -> tuple[complex, np.ndarray]:
    """The complex multiplier nearest the unit circle, and its eigenvector."""
    values, vectors = np.linalg.eig(_full_jacobian(system, centre[:, None]))
    turning = np.flatnonzero(values.imag > 1e-5)
    if not len(turning):
        leading = ", ".join(f"{value:.4g}" for value in sorted(values.real, key=abs)[::-1][:6])
        raise NoTorus("degenerate", f"the periodic orbit has no complex multipliers, only {leading}")
    best = min(turning, key=lambda i: round(abs(np.log(abs(values[i]))), 6))
    vector = vectors[:, best] * system.scale
    return complex(values[best]), vector / np.linalg.norm(vector)


def seed(run: Run, grids: Grids, system: System, point: np.ndarray, amplitude: float | None, problem: Problem) -> State:
    """The circle of the linearization at the fixed point near `point`. Collective."""
    energy = None
    if system.symplectic and system.has_energy and system.dimension > 2:
        energy = float(system.energy(point[:, None])[0]) if problem.energy is None else problem.energy
    centre = run.team.lead(lambda: fixed_point(system, point, energy))
    multiplier, vector = run.team.lead(lambda: centre_pair(system, centre))
    log.info("the periodic orbit has the multipliers %.8g exp(±%.8g i)", abs(multiplier), np.angle(multiplier))
    reach = run.team.lead(lambda: size_of(system, centre, vector))
    if not centre.any():  # it has shown no scales
        ring = np.outer(reach * vector, np.exp(1j * np.arange(8.0))).real / 4
        with run.team.agreement():
            system = system.rescaled(ring, np.empty((0, 8)))
    size = min(amplitude or np.inf, SEED * DEFAULT_AMPLITUDE * reach)
    layout, terms = grids.first(), np.column_stack([centre, np.sqrt(2) * size * vector])
    held: dict[Constraint, float] = {AMPLITUDE: size} if energy is None else {ENERGY: energy, AMPLITUDE: size}
    coefficients = series.from_terms(layout, np.array([[0], [1]]), terms)
    return State(system, layout, coefficients, np.zeros((len(centre), 1), int), np.angle([multiplier]), held)
