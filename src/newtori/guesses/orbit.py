"""From successive iterates to a torus, or to the reason why they do not lie on one.

The sign of a shift is a matter of orientation. We take the first nonzero entry in each column of the winding
positive, and if there is none, the shift between 0 and π.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from newtori.arrays import birkhoff_weights, largest, wrap
from newtori.equations import scales
from newtori.equations.maps import MapEquation
from newtori.equations.resonance import lattice
from newtori.equations.trials import USUAL_PERIODS
from newtori.errors import InputError, NoTorus
from newtori.guesses import frequencies, sharp, symptoms
from newtori.guesses.frequencies import Fit

SHORTEST = 16  # iterates
LONGEST = 16_000  # iterates that are used; more add nothing
CONCLUSIVE = (200, 1000)  # iterates after which a bad fit means no torus, for m = 1 and 2
HARMONICS = (128, 12, 4)  # the largest |k_i| fitted, for m = 1, 2 and more
ACCEPTED = 2e-2  # misfit, relative to the size of the orbit
SETTLED = 1e-4  # misfit below which a transient does no harm
SHARP = 3e-3  # misfit of a Fourier series, above which a spline through the iterates may do better
LONGEST_PERIOD = 256
TELLING = 16  # coordinates of a large system in which the frequencies are sought


def analyse(
    equation: MapEquation,
    points: np.ndarray,
    axes: int | None = None,
    first: int = 0,
    is_last: bool = True,
    is_conservative: bool = False,
) -> Fit:
    """The torus of the iterates (d, n), with `axes` angles of its own if that is known. Raises NoTorus otherwise.

    The forced angles vanish `first` iterates before these. The misfit is relative to the size of the orbit.
    An orbit that may still be settling is judged by its last half or quarter, if that fits far better.
    Chaos is looked for only if this `is_last` try, since that costs J along the orbit.
    """
    n = points.shape[1]
    lengths = [min(n, LONGEST)]
    lengths += (
        []
        if equation.calibration.symplectic or is_conservative
        else [length for length in (lengths[0] // 2, lengths[0] // 4) if length >= 50]
    )
    best, failures = None, []
    for length in lengths:
        try:
            fit = _Orbit(equation, points[:, n - length :]).torus(axes)
        except NoTorus as failure:
            if failure.status == "periodic":
                raise
            failures.append(failure)
            continue
        if best is None or fit.misfit < best.misfit / 3:
            best = _rephased(equation, fit, first + n - length)
        if best.misfit < SETTLED:
            break
    if best is not None:
        return best
    if is_last and failures[0].status == "no-fit" and (rate := symptoms.exponent(equation, points, first)):
        advice = "; for an unstable torus, give guess.mean" * bool(len(equation.forcing))
        raise NoTorus(
            "chaotic", f"{failures[0].detail}; it is chaotic, with the exponent {rate:.2g} an iterate{advice}"
        )
    raise failures[0]


class _Orbit:
    def __init__(self, equation: MapEquation, points: np.ndarray) -> None:
        self.equation, self.n = equation, points.shape[1]
        if self.n < SHORTEST:
            raise NoTorus("too-short", f"an orbit of {self.n} iterates is too short to show a torus")
        self.scale = (
            np.maximum(equation.scale, scales.grouped(largest(points)))
            if equation.calibration.has_scale
            else equation.scale.copy()
        )
        self.scale[list(equation.model.angles)] = equation.model.radians[list(equation.model.angles)]
        self.points = points / self.scale[:, None]
        self.rates = np.zeros(len(points))
        for i in equation.model.angles:
            self.points[i] = frequencies.unwrap(self.points[i])
            self.rates[i] = np.diff(self.points[i]) @ birkhoff_weights(self.n - 1)
        self.turning = abs(self.rates) * self.n > 2 * np.pi
        self.rates[~self.turning] = 0
        self.signals = self.points - np.outer(self.rates, np.arange(self.n))
        self.rows = _telling_rows(self.signals, self.turning)
        self.everything, self.all_rates = self.points, self.rates
        self.points, self.signals, self.rates, self.turning = (
            each[self.rows] for each in (self.points, self.signals, self.rates, self.turning)
        )
        self.size = float(np.linalg.norm(self.signals.std(axis=1))) + float(self.turning.any())

    def torus(self, axes: int | None) -> Fit:
        forced = len(self.equation.forcing)
        if (axes or 0) > (1 if forced else 2):
            raise InputError(
                "an orbit can give 2 angles of a torus, or 1 beside forced ones; for more, give guess.mean"
            )
        self._reject_drift()
        if not forced:
            self._reject_periodic(settling=False)
        room = self.equation.dimension - bool(self.equation.section) > 2 + bool(self.equation.calibration.energy)
        room = room or len(self.equation.model.angles) > 1
        allowed = [axes] if axes else [0, 1] if forced else [1, 2] if room else [1]
        self.lines = self._lines()
        best = None
        for own in allowed:
            found = self._best(own) if best is None or best.misfit > 1e-6 else None
            if found and (best is None or found.misfit < best.misfit / 10 or best.misfit > ACCEPTED):
                best = found
        if not forced and axes in (None, 1) and (best is None or best.misfit > SHARP):
            best = min(filter(None, (best, self._threaded(best))), key=lambda fit: fit.misfit, default=None)
        if best and best.misfit <= ACCEPTED:
            if not forced:
                self._reject_islands()
            best = self._for_all(best) if len(self.points) < len(self.everything) else best
            return _oriented(replace(best, terms=best.terms * self.scale[:, None]), len(best.shift) - forced)
        if forced:
            raise NoTorus("no-fit", "the orbit fits no torus over the forced angles")
        self._reject_periodic(settling=not self.equation.calibration.symplectic)
        self._reject_islands()
        if axes == 1 and room and (wider := self._best(2)) and wider.misfit < SETTLED:
            raise NoTorus("degenerate", "the orbit fills a torus with 2 angles, not a circle")
        if self.n < CONCLUSIVE[allowed[-1] - 1]:
            raise NoTorus("too-short", f"an orbit of {self.n} iterates is too short to show a torus, if it has one")
        miss = f"the best torus misses it by {best.misfit:.0%} of its size" if best else "no frequency dominates it"
        raise NoTorus("no-fit", f"the orbit fits no torus: {miss}{self._hint()}")

    def _threaded(self, rough: Fit | None) -> Fit | None:
        shifts = [*self.rates[self.turning][:1], *(rough.shift if rough and len(rough.shift) == 1 else self.lines[:1])]
        if (
            not shifts
            or len(self.points) < len(self.everything)
            or not (wound := self._wound(self.points, self.rates, np.array(shifts[:1])))
        ):
            return None
        return sharp.threaded(wound[1], shifts[0], wound[0][:, 0], self.size)

    def _lines(self) -> list[float]:
        """The strongest frequencies, less those of the forcing."""
        forcing = self.equation.forcing
        if not len(forcing):
            return frequencies.peaks(self.signals, 6)
        spreads = self.signals.std(axis=1, keepdims=True)
        lines = frequencies.peaks(self.signals / np.maximum(spreads, 1e-4 * spreads.max() + 1e-300), 24)
        harmonics = abs(wrap(lattice(len(forcing), HARMONICS[min(len(forcing), 3) - 1]) @ forcing))
        return [line for line in lines if abs(harmonics - line).min() * self.n > 0.02][:6]

    def _best(self, own: int) -> Fit | None:
        """Generated by the rates of the angles as far as possible, and else by the strongest lines that will do."""
        forcing, rates = self.equation.forcing.tolist(), self.rates[self.turning].tolist()
        level = min(own + len(forcing), 3) - 1
        if not own:
            return self._fit(np.array(forcing), HARMONICS[level], 0)

        def choices(pool: list[float]) -> list[np.ndarray]:
            shifts = ((*chosen, *forcing) for chosen in itertools.combinations(pool, own))
            return [np.array(shift) for shift in shifts if self._are_independent(shift)]

        natural = choices(rates)
        found = self._fit(natural[0], HARMONICS[level], 2) if natural else None
        if found and found.misfit <= ACCEPTED:
            return found
        options = choices([*rates, *self.lines, *(rate / 2 + half for rate in rates[:1] for half in (0, np.pi))])
        rough = [fit for option in options if (fit := self._fit(option, (6, 3, 2)[level], 0))]
        if not rough:
            return found
        least = min(fit.misfit for fit in rough)
        first = next(fit for fit in rough if fit.misfit <= 2 * least + 1e-6)
        found = self._fit(first.shift, HARMONICS[level], 3)
        # Other generators of the same torus may fit with fewer modes, but a user expects the angle's own rate.
        turning = [fit for fit in rough if own == 2 and rates and abs(wrap(fit.shift[0] - rates[0])) < 1e-12]
        if found and turning and not any(fit is first for fit in turning):
            plain = self._fit(min(turning, key=lambda fit: fit.misfit).shift, HARMONICS[level], 3)
            found = plain if plain and plain.misfit < max(10 * found.misfit, 1e-5) else found
        return found

    def _are_independent(self, shift: tuple[float, ...]) -> bool:
        return bool(abs(wrap(lattice(len(shift), 2) @ shift)).min() * self.n > 4)

    def _fit(self, shift: np.ndarray, limit: int, rounds: int) -> Fit | None:
        """None if the orbit leaves the torus too bare, or its angles do not turn with these frequencies."""
        m = len(shift)
        limit = min(limit, int(((self.n / (2 if m == 1 else 4)) ** (1 / m) - 1) / 2))
        if m == 1:
            phases = np.sort(np.arange(self.n) * shift[0] % (2 * np.pi))
            limit = min(limit, int(0.8 * np.pi / np.diff(phases, append=2 * np.pi).max()))
        if limit < 2:
            return None
        if not (wound := self._wound(self.points, self.rates, shift)):
            return None
        winding, points = wound
        k, own = lattice(m, limit), m - len(self.equation.forcing)
        if rounds and m == 2 and own == 1:  # a sharp forcing gives many harmonics of its own angle alone
            further = np.arange(limit + 1, min(HARMONICS[0], self.n // 16))
            k = np.vstack([k, np.column_stack([0 * further, further])])
        fit = frequencies.fit(points, shift, winding, k, rounds, own)
        return replace(fit, misfit=fit.misfit / self.size)

    def _wound(self, points: np.ndarray, rates: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The winding, and the points unwrapped to match it. None if the angles do not turn with these frequencies."""
        winding, points = np.zeros((len(points), len(shift)), int), points.copy()
        rows = np.vstack([lattice(len(shift), 4), -lattice(len(shift), 4)])
        for i in np.flatnonzero(rates):
            misses = abs(wrap(rows @ shift - rates[i]))
            if misses.min() * self.n > 2:
                return None
            winding[i] = rows[misses.argmin()]
            points[i] += 2 * np.pi * np.rint((winding[i] @ shift - rates[i]) / (2 * np.pi)) * np.arange(self.n)
        return winding, points

    def _for_all(self, fit: Fit) -> Fit:
        """The fit of the telling rows, carried over to all."""
        if not (wound := self._wound(self.everything, self.all_rates, fit.shift)):
            raise NoTorus("no-fit", "the angles of the orbit do not all turn with the same few frequencies")
        power = (abs(fit.terms[:, 1:]) ** 2).sum(axis=0)
        k = fit.k[1:][power > min(1e-12, fit.misfit**2 / 100) * power.max()]
        return replace(frequencies.fit(wound[1], fit.shift, wound[0], k, 0, 0), misfit=fit.misfit)

    def _reject_drift(self) -> None:
        """A coordinate that runs away at a steady rate, which a long enough Fourier series could mimic."""
        quarters = np.array([part.mean(axis=1) for part in np.array_split(self.signals, 4, axis=1)])
        for i, moves in enumerate(np.diff(quarters, axis=0).T):
            if abs(moves.mean()) > max(
                2 * np.pi / self.scale[self.rows[i]], 5 * np.ptp(moves), 2 * abs(np.diff(self.signals[i])).max()
            ):
                raise NoTorus(
                    "undefined", f"x[{self.rows[i]}] drifts without end; if it is an angle, list it in system.angles"
                )

    def _hint(self) -> str:
        for i, row in zip(self.rows, self.points, strict=True):
            for period in USUAL_PERIODS if i not in self.equation.model.angles else ():
                if 0.97 < np.ptp(row) * self.scale[i] / period <= 1:
                    more = f", with {period:g} in system.angle_periods" * (period != 2 * np.pi)
                    return f", unless x[{i}] is a wrapped angle, which belongs in system.angles{more}"
        has_room = self.equation.dimension - bool(self.equation.section) >= (
            6 if self.equation.calibration.symplectic else 3
        )
        return ", unless its torus has over 2 angles" if has_room else ""

    def _reject_periodic(self, settling: bool) -> None:
        """An orbit that repeats, or if `settling`, one that comes steadily nearer to doing so."""
        span = min(self.n // 4, 50)
        # Rough steps that fall differently on each return draw a tiny circle round a fixed point.
        noise = 2e-7 if self.equation.section and not self.equation.calibration.symplectic else 1e-11
        for period in range(1, min(self.n // 2, LONGEST_PERIOD) + 1):
            last = self.n - period - span
            gaps = np.array([self._gap(at * last // 3, period, span) for at in ((0, 1, 2, 3) if settling else (0, 3))])
            is_nearing = settling and (gaps[1:] < 0.7 * gaps[:-1]).all() and gaps[-1] < 0.05 * self.size
            is_nearing = is_nearing and symptoms.attracts(
                self.equation, self.everything[:, -1] * self.scale, period, self._reach()
            )
            if gaps[-1] <= 1e-7 * self.size + noise or is_nearing:
                what = "a fixed point" if period == 1 else f"a periodic orbit of period {period}"
                verb = "is" if self.equation.calibration.symplectic else "settles on"
                raise NoTorus("periodic", f"the orbit {verb} {what}, not a torus")

    def _reach(self) -> float:
        """The size of the orbit, in the system's own scales."""
        return 2 * self.size * float((self.scale / self.equation.scale).max())

    def _gap(self, at: int, period: int, span: int) -> float:
        later, earlier = self.points[:, at + period :][:, :span], self.points[:, at:][:, :span]
        return float(
            abs(
                np.where(
                    np.isin(self.rows, self.equation.model.angles)[:, None], wrap(later - earlier), later - earlier
                )
            ).max()
        )

    def _reject_islands(self) -> None:
        leading = self.rates[self.turning][0] if self.turning.any() else next(iter(self.lines), 1.0)
        periods = np.arange(1, min(self.n // 16, 64) + 1)
        locked = abs(wrap(periods * leading)) < 1e-7 * periods
        if locked.any():
            raise NoTorus("periodic", f"the orbit circles a periodic orbit of period {periods[locked][0]}, in islands")


def _telling_rows(signals: np.ndarray, turning: np.ndarray) -> np.ndarray:
    """All of a small system. Of a large one, a few from which the rest follow, and some of its turning angles."""
    if len(signals) <= 2 * TELLING:
        return np.arange(len(signals))
    from scipy.linalg import qr

    tests = np.random.default_rng(0).standard_normal((signals.shape[1], TELLING))
    pivots = qr((signals @ (tests - tests.mean(axis=0))).T, mode="r", pivoting=True)[1][:TELLING]
    angles = np.flatnonzero(turning)
    return np.union1d(pivots, angles[:: len(angles) // TELLING + 1])


def _oriented(fit: Fit, own: int) -> Fit:
    signs = np.ones(len(fit.shift), int)
    for axis in range(own):
        signs[axis] = -1 if next((w for w in fit.winding[:, axis] if w), np.pi - fit.shift[axis]) < 0 else 1
    return replace(fit, shift=signs * fit.shift % (2 * np.pi), winding=fit.winding * signs, k=fit.k * signs)


def _rephased(equation: MapEquation, fit: Fit, first: int) -> Fit:
    """The fit of iterates from number `first` on, with the forced angles counted from iterate 0."""
    lag = np.pad(first * equation.forcing % (2 * np.pi), (len(fit.shift) - len(equation.forcing), 0))
    terms = fit.terms * np.exp(-1j * fit.k @ lag)
    terms[:, 0] -= fit.winding @ lag * equation.model.radians
    for i in equation.model.angles:  # the whole turns of a long orbit would cost digits
        terms[i, 0] = np.fmod(terms[i, 0].real, 2 * np.pi * equation.model.radians[i])
    return replace(fit, terms=terms)
