"""From successive iterates to a torus, or to the reason why they do not lie on one.

The sign of a shift is a matter of orientation. We take the first nonzero entry in each column of the winding
positive, and if there is none, the shift between 0 and π.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from newtori.arrays import largest, wrap
from newtori.equations import MapEquation, scales
from newtori.equations.trials import USUAL_PERIODS
from newtori.errors import InputError, NoTorus
from newtori.guesses import fitting, frequencies, sharp, symptoms
from newtori.guesses.frequencies import Fit
from newtori.guesses.samples import Samples
from newtori.guesses.window import Window

SHORTEST = 16  # iterates
LONGEST = 16_000  # iterates that are used; more add nothing
CONCLUSIVE = (200, 1000)  # iterates after which a bad fit means no torus, for m = 1 and more
MOST_ANGLES = 3  # that are not forced
ROUGH, TIGHT = 1e-6, 1e-9  # misfits that are aimed at: for a first guess, and for an orbit whose shift is kept
ACCEPTED = 2e-2  # misfit, relative to the size of the orbit
SETTLED = 1e-4  # misfit below which a transient does no harm
SHARP = 3e-3  # misfit of a Fourier series, above which a spline through the iterates may do better
LONGEST_PERIOD = 256


def analyse(
    equation: MapEquation,
    points: np.ndarray,
    axes: int | None = None,
    first: int = 0,
    *,
    is_last: bool = True,
    is_conservative: bool = False,
) -> Fit:
    """The torus of the iterates (d, n), with `axes` internal angles if that is known. Raises NoTorus otherwise.

    The forced angles vanish `first` iterates before these. The misfit is relative to the size of the orbit.
    An orbit that may still be settling is judged by its last half or quarter, if that fits far better.
    Chaos is looked for only if this `is_last` try, since that costs J along the orbit.
    """
    n = points.shape[1]
    if n < SHORTEST:
        raise NoTorus("too-short", f"an orbit of {n} iterates is too short to show a torus")
    lengths = [min(n, LONGEST)]
    if not (is_conservative := bool(equation.calibration.symplectic or is_conservative)):
        lengths += [length for length in (lengths[0] // 2, lengths[0] // 4) if length >= 50]
    best, failures = None, []
    for length in lengths:
        try:
            fit = _Orbit(equation, points[:, n - length :]).torus(axes, first + n - length, is_conservative)
        except NoTorus as failure:
            if failure.status == "periodic":
                raise
            failures.append(failure)
            continue
        if best is None or fit.misfit < best.misfit / 3:
            best = fit
        if best.misfit < SETTLED:
            break
    if best is not None:
        return best
    if is_last and failures[0].status == "no-fit" and (rate := symptoms.lyapunov_exponent(equation, points, first)):
        advice = "; for an unstable torus, give guess.mean" if len(equation.forcing) else ""
        raise NoTorus(
            "chaotic", f"{failures[0].detail}; it is chaotic, with the exponent {rate:.2g} an iterate{advice}"
        )
    raise failures[0]


class _Orbit(Samples):
    """Iterates of a map. The `rotations` of its angles, or else the strongest of its `lines`, may be a shift."""

    def __init__(self, equation: MapEquation, points: np.ndarray) -> None:
        reached = scales.grouped(largest(points)) if equation.calibration.has_scale else 0.0
        super().__init__(equation.model, points, np.maximum(equation.scale, reached))
        self.equation, self.rotations = equation, [rate for rate in self.rates[self.rows].tolist() if rate]
        self.dimension = equation.dimension - bool(equation.section)  # of the space that the map acts on

    @cached_property
    def lines(self) -> list[float]:
        return frequencies.peaks(self.window, self.signals, 1)[0].tolist()

    @property
    def room(self) -> int:
        """How many internal angles a torus can have in this space, with a direction normal to it or in angles alone."""
        calibration = self.equation.calibration
        most = self.dimension // 2 if calibration.symplectic else self.dimension - 1 - bool(calibration.energy)
        return max(most, len(self.rotations), 1)

    def torus(self, axes: int | None, first: int, is_conservative: bool) -> Fit:
        """As `analyse`, for all these iterates."""
        forcing, forced = self.equation.forcing, len(self.equation.forcing)
        most = max(min(MOST_ANGLES, fitting.MOST_ANGLES - forced), 1)
        if (axes or 0) > most:
            raise InputError(f"an orbit gives at most {most} angle(s) of this torus; for more, give guess.points")
        self._reject_drift()
        if not forced:
            self._reject_periodic(settling=False)
        most, aim = min(most, self.room), TIGHT if is_conservative else ROUGH
        allowed = [axes] if axes else list(range(not forced, most + 1))
        best = fitting.torus(self, forcing, allowed, aim)
        if not forced and axes in (None, 1) and (best is None or best.misfit > SHARP):
            best = min(filter(None, (best, self._spline(best))), key=lambda fit: fit.misfit, default=None)
        if best and best.misfit <= ACCEPTED:
            if not forced:
                self._reject_islands()
            return _oriented(self.completed(best, first * self.equation.forcing), len(best.shift) - forced)
        if forced:
            raise NoTorus("no-fit", "the orbit fits no torus over the forced angles")
        self._reject_periodic(settling=not self.equation.calibration.symplectic)
        self._reject_islands()
        wider = fitting.torus(self, forcing, range(axes + 1, most + 1), ROUGH) if axes else None
        if wider and wider.misfit < SETTLED:
            asked = "a circle" if axes == 1 else axes
            raise NoTorus("degenerate", f"the orbit fills a torus with {len(wider.shift)} angles, not {asked}")
        if self.n < CONCLUSIVE[allowed[-1] > 1]:
            raise NoTorus("too-short", f"an orbit of {self.n} iterates is too short to show a torus, if it has one")
        miss = f"the best torus misses it by {best.misfit:.0%} of its size" if best else "no frequency dominates it"
        raise NoTorus("no-fit", f"the orbit fits no torus: {miss}{self._hint()}")

    def _spline(self, rough: Fit | None) -> Fit | None:
        """A circle through the iterates, with about the shift of a turning angle, the rough fit or the main line."""
        shift = np.array([*self.rotations, *(rough.shift if rough and len(rough.shift) == 1 else self.lines)][:1])
        if not len(shift) or len(self.rows) < len(self.points) or (winding := self.winding(shift)) is None:
            return None
        return sharp.spline_fit(self.lifted(self.rows, winding @ shift), shift[0], winding[:, 0], self.size)

    def _reject_drift(self) -> None:
        """A coordinate that runs away at a steady rate, which a long enough Fourier series could mimic."""
        quarters = np.array([part.mean(axis=1) for part in np.array_split(self.signals, 4, axis=1)])
        for i, signal, moves in zip(self.rows, self.signals, np.diff(quarters, axis=0).T, strict=True):
            if abs(moves.mean()) > max(2 * np.pi / self.scale[i], 5 * np.ptp(moves), 2 * abs(np.diff(signal)).max()):
                raise NoTorus("undefined", f"x[{i}] drifts without end; if it is an angle, list it in system.angles")

    def _hint(self) -> str:
        """A clause for the message, on why an orbit that fits no torus may still lie on one."""
        for i, row in zip(self.rows, self.points[self.rows], strict=True):
            for period in USUAL_PERIODS if i not in self.angles else ():
                if 0.97 < np.ptp(row) * self.scale[i] / period <= 1:
                    more = f", with {period:g} in system.angle_periods" if period != 2 * np.pi else ""
                    return f", unless x[{i}] is a wrapped angle, which belongs in system.angles{more}"
        return f", unless its torus has over {MOST_ANGLES} angles" if self.room > MOST_ANGLES else ""

    def _reject_periodic(self, settling: bool) -> None:
        """An orbit that repeats, or if `settling`, one that comes steadily nearer to doing so."""
        span = min(self.n // 4, 50)
        # Rough steps that fall differently on each return draw a tiny circle round a fixed point.
        noise = 2e-7 if self.equation.section and not self.equation.calibration.symplectic else 1e-11
        reach = 2 * self.size * float((self.scale / self.equation.scale).max())
        for period in range(1, min(self.n // 2, LONGEST_PERIOD) + 1):
            last = self.n - period - span
            gaps = np.array([self._gap(at * last // 3, period, span) for at in ((0, 1, 2, 3) if settling else (0, 3))])
            is_nearing = settling and (gaps[1:] < 0.7 * gaps[:-1]).all() and gaps[-1] < 0.05 * self.size
            least = period if gaps[-1] <= 1e-7 * self.size + noise else None
            if is_nearing and not least:  # a slow spiral into a fixed point may come near to repeating too
                least = symptoms.attracting_period(self.equation, self.points[:, -1] * self.scale, period, reach)
            if least:
                what = "a fixed point" if least == 1 else f"a periodic orbit of period {least}"
                verb = "is" if self.equation.calibration.symplectic else "settles on"
                raise NoTorus("periodic", f"the orbit {verb} {what}, not a torus")

    def _gap(self, at: int, period: int, span: int) -> float:
        """The largest |x_(j + period) − x_j| for `span` iterates j from `at`, in the scales."""
        change = self.points[self.rows, at + period : at + period + span] - self.points[self.rows, at : at + span]
        return float(abs(np.where(np.isin(self.rows, self.angles)[:, None], wrap(change), change)).max())

    def _reject_islands(self) -> None:
        """An orbit whose main frequency is rational."""
        leading = [*self.rotations, *self.lines, 1.0][0]
        periods = np.arange(1, min(self.n // 16, 64) + 1)
        locked = abs(wrap(periods * leading)) < 1e-7 * periods
        if locked.any() and not self.rotations:  # a chaotic orbit may stick to islands for a while
            early = frequencies.peaks(Window(self.n // 2), self.signals[:, : self.n // 2], 1)[0]
            locked &= abs(early - leading).min(initial=np.inf) < 1e-6
        if locked.any():
            raise NoTorus("periodic", f"the orbit circles a periodic orbit of period {periods[locked][0]}, in islands")


def _oriented(fit: Fit, internal: int) -> Fit:
    """With the signs of the internal shifts as the module's docstring says."""
    signs = np.ones(len(fit.shift), int)
    for axis in range(internal):
        signs[axis] = -1 if next((w for w in fit.winding[:, axis] if w), wrap(fit.shift[axis])) < 0 else 1
    return replace(fit, shift=signs * fit.shift % (2 * np.pi), winding=fit.winding * signs, k=fit.k * signs)
