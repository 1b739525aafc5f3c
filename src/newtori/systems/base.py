"""What the solver needs to know about a system. NumPy in and out; nothing here is collective."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from newtori import interruption
from newtori.arrays import wrap
from newtori.checks import whole
from newtori.errors import InputError
from newtori.integrators.section import Section
from newtori.systems.covering import ONCE, Covering
from newtori.systems.linearization import STORED_UP_TO, Linearization, Spread, Stored, locally

MAX_POWER = 1024
IDLE_SHIFT = 3.8147  # of the angle of a fixed point: no low resonance, and no multiplier that a textbook would have


def checked_power(power: Any) -> int:
    return whole("system.power", power, 1, MAX_POWER)


class System:
    """A map of R^d, perhaps driven by angles θ that advance by `forcing` each iterate.

    Points x have shape (d, n), and θ has shape (len(forcing), n). Systems are values: methods that
    change one return a copy.
    """

    name = ""  # of a built-in, whose functions need no checking
    dimension: int
    parameters: dict[str, Any]
    angles: tuple[int, ...] = ()
    angle_periods: tuple[float, ...] = ()  # of each of them, unless all are 2π
    power = 1  # the iterate whose tori are sought
    covering = ONCE
    is_point = False  # whether a fixed point is sought. It is held as a constant function of one idle forced angle
    symplectic: bool | None = None  # None until `checked` has found out
    keeps_form = True  # False if it is declared symplectic, but is not
    section: Section | None = None
    period: float | None = None
    forcing = np.empty(0)
    has_energy = False
    integrable_limit = False  # whether the momenta are constant when `homotopy` is 0, and equal the shift
    homotopy = 1.0  # scales a built-in's perturbation
    is_integrated = False  # whether an iterate is a flow's, and so costs hundreds of evaluations
    is_whole = False  # whether `image` is a vector field, whose whole torus is sought
    rate = 1.0  # for such a field, the scale of its frequencies
    is_stiff = False  # whether it is integrated by an implicit or an exponential method
    has_scale = False  # whether `scale` was measured
    noise = 0.0  # the root-mean-square rounding error of an image, in the coordinates' scales, if it was measured
    floor = 0.0  # that of the noisiest coordinate, and only for a whole flow
    energy_scale = 1.0
    positions = 0  # how many of the first coordinates are a place in space

    @cached_property
    def scale(self) -> np.ndarray:
        """The unit in which each coordinate's errors are measured."""
        return self.radians

    @cached_property
    def radians(self) -> np.ndarray:
        """A radian in the unit of each angle, which is always its scale; 1 for the other coordinates."""
        result = np.ones(self.dimension)
        result[list(self.angles)] = np.divide(self.angle_periods or 2 * np.pi, 2 * np.pi)
        return result

    @cached_property
    def turns(self) -> np.ndarray:
        """The period of each angle, as a column."""
        return np.reshape(self.angle_periods or [2 * np.pi] * len(self.angles), (-1, 1))

    @cached_property
    def memo(self) -> dict[str, Any]:
        """What the preconditioners have learnt of it. Copies share this, so it may save time but decide nothing."""
        return {}

    @property
    def is_large(self) -> bool:
        """Whether J is applied and never stored."""
        return self.dimension > STORED_UP_TO and not (self.section or self.period)

    @property
    def jacobian_rank(self) -> int:
        """The order of the block that `Linearization.assembled` gives."""
        return self.dimension

    @property
    def block(self) -> int:
        """How many points are evaluated together."""
        return 2**13

    @property
    def follows_torus(self) -> bool:
        """Whether its steps in time suit only the points that it was calibrated at, and their neighbours."""
        return False

    @property
    def is_ready(self) -> bool:
        """Whether it has images before it is `calibrated`."""
        return True

    @property
    def given(self) -> System:
        """The system as the user gave it."""
        return self

    def whole(self) -> System:
        """The form in which its whole torus is sought."""
        raise InputError("torus.whole needs a vector field; a map has nothing between its iterates")

    def covered(self, covering: Covering) -> System:
        """For a whole flow, that with this covering."""
        raise NotImplementedError

    def in_motion(self) -> System:
        """For the form of a fixed point, that of the tori round it."""
        raise NotImplementedError

    def at_rest(self) -> System:
        """For a whole flow, the form in which an equilibrium is sought."""
        raise NotImplementedError

    @property
    def has_map(self) -> bool:
        return True

    # The equations

    def image(self, x: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """f(x), and the return times if it is a return map."""
        raise NotImplementedError

    def continued(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """The image of complex points, if the equations extend to them."""
        return None

    def linearize(self, x: np.ndarray, theta: np.ndarray, spread: Spread = locally) -> Linearization:
        """Df at these points. Any call of the equations, now or later, goes through `spread`."""
        matrices = spread(lambda *at: (self._jacobian(*at),), x, theta)[0]
        if (self.scale != 1).any() or self.rate != 1:
            units = self.scale[: len(matrices)]
            matrices *= (units / units[:, None] / self.rate)[..., None]
        return Stored(self.dimension, matrices)

    def _jacobian(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """For a system that stores Df: (d, d, n), or its leading block (r, r, n) if the rest hardly matters."""
        raise NotImplementedError

    def flowed(self, x: np.ndarray, theta: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The points after a time for each, which under forcing must be the same for all."""
        raise InputError("only a flow, with its model loaded, has a torus between its iterates")

    def evolved(self, x: np.ndarray, theta: np.ndarray, times: np.ndarray, accuracy: float) -> np.ndarray:
        """For a flow, its orbits (len(times), d, n) from t = 0, each by its own steps. One that is lost is NaN.

        Each of the `times` is a number, or under no forcing one for each point.
        """
        raise InputError("only a flow, with its model loaded, can be followed in time")

    def energy(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def energy_gradient(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def given_pattern(self) -> Any:
        """The `sparsity.Pattern` of Df, if the user has given one."""
        return None

    def symplectic_form(self) -> Any:
        """Ω, for the state (q, p). It turns the direction of q into that of p. Sparse, if d is large."""
        d = self.dimension
        if d <= 4 * STORED_UP_TO:
            return np.eye(d, k=-(d // 2)) - np.eye(d, k=d // 2)
        from scipy import sparse

        return sparse.csr_matrix(sparse.eye(d, k=-(d // 2)) - sparse.eye(d, k=d // 2))

    def scaled_form(self) -> tuple[Any, float]:
        """Ω for scaled vectors, over its largest unit of action, and that unit."""
        form = self.symplectic_form()
        rows, columns = form.nonzero()
        units = self.scale[rows] * self.scale[columns]
        if (units != units.max()).any():
            form[rows, columns] = np.ravel(form[rows, columns]) * units / units.max()
        return form, float(units.max())

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a − b, with angles compared on the circle."""
        result = a - b
        if len(self.angles) > STORED_UP_TO:
            result[list(self.angles)] = wrap(result[list(self.angles)].T, self.turns[:, 0]).T
        for row, (period,) in zip(self.angles, self.turns, strict=True) if len(self.angles) <= STORED_UP_TO else ():
            result[row] = wrap(result[row], period)
        return result

    # Trying them out, on sample points that are the same on every rank

    def rescaled(self, x: np.ndarray, theta: np.ndarray, doubt: np.ndarray | None = None) -> Self:
        """With the scales of these points. A coordinate that may be all error, by its `doubt`, keeps its scale."""
        return self

    def checked(self, x: np.ndarray, theta: np.ndarray) -> Self:
        """With its functions tried out here, at these parameters, and all that is assumed about them."""
        return self

    def calibrated(self, x: np.ndarray, theta: np.ndarray, tolerance: float) -> Self:
        """Checked, and accurate near these points to well within `tolerance`, in the coordinates' scales."""
        return self.checked(x, theta)

    def unplanned(self) -> Self:
        """Without the steps in time that suited other points."""
        return self.replaced(steps=0) if self.is_integrated else self

    def tightened(self) -> Self:
        """The same map evaluated more accurately, by other steps; itself if it is exact."""
        return self

    def refined(self) -> Self | None:
        """With a tenth of the integration error, for the solver to go on with; None if that cannot be had."""
        return None

    def mixes_points(self, x: np.ndarray, theta: np.ndarray) -> bool:
        """Whether the user's function gives this batch other values than it gives its points one by one."""
        return False

    def evaluates_as(self, other: Self) -> bool:
        """Whether it computes its images in the same way as this earlier version of itself."""
        return True

    def one_at_a_time(self) -> Self:
        return self

    def increment(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray | None:
        """The user's own function, as a change of x in an iterate, for a scan. None if there is nothing to scan."""
        return None

    # First guesses

    def orbit(self, start: np.ndarray, iterates: int, first: int = 0) -> np.ndarray:
        """The next `iterates` images of one point, which is iterate number `first` since θ = 0: (d, iterates)."""
        result, x = np.empty((self.dimension, iterates)), start[:, None]
        for j in range(iterates):
            interruption.check()
            x = self.image(x, self.forcing[:, None] * (first + j) % (2 * np.pi))[0]
            result[:, j] = x[:, 0]
        return result

    def arrival(self, point: np.ndarray) -> np.ndarray:
        """Where the orbit of one point (d,) first crosses the section, if there is one."""
        return point

    def extent(self, point: np.ndarray) -> np.ndarray | None:
        """For a flow, the range of each coordinate over one iterate of the point (d,)."""
        return None

    def momenta(self, shift: np.ndarray) -> np.ndarray:
        """The momenta that give this shift in the integrable limit."""
        return shift

    def random_starts(self, count: int) -> tuple[System, np.ndarray] | None:
        """For a system that needs no guess: a cheaper twin, and seeded points (d, count) from which to iterate it."""
        return None

    def orbits(self, starts: np.ndarray, iterates: int) -> list[np.ndarray | None]:
        """Rough orbits (d, iterates) from those starts; None for one that comes to an end."""
        raise NotImplementedError

    def adopted(self, array: np.ndarray, what: str) -> np.ndarray:
        """The array with one row for each coordinate, if it can be had."""
        if len(array) != self.dimension:
            raise InputError(f"{what} has {len(array)} coordinate(s), but the system has {self.dimension}")
        return array

    # Pictures

    def coordinate_names(self) -> list[str]:
        return [f"x{i}" for i in range(self.dimension)]

    def profile(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """For a built-in PDE: places in space (p,), and the field (p, n) there in each state."""
        return None

    # Code and copies

    def uncompiled(self) -> str:
        """The name of the cache that `load` would fill, if any."""
        return ""

    def load(self) -> None:
        """Imports or compiles whatever is slow to, so that the solver's time does not include it."""

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        return self.replaced(parameters={**self.parameters, **parameters})

    def replaced(self, **attributes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin
