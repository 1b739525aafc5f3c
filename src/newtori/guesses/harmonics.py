"""The Fourier series that fits an orbit best, given roughly its basic frequencies. This runs on one rank.

The series starts with the lowest modes, and takes in those at whose frequencies the residual has power. Least squares
gives the terms, and Gauss–Newton steps correct the frequencies.
"""

import numpy as np

from newtori.arrays import wrap
from newtori.equations import lattice
from newtori.guesses.frequencies import Fit
from newtori.guesses.samples import Samples
from newtori.guesses.window import Window

LIMITS = (128, 64, 16, 6, 3, 2)  # the largest |k_i|, for 1, 2, … angles. Along an axis the first always holds
DECAY = (0.97, 0.75, 0.5, 0.4, 0.3, 0.3)  # the slowest that is expected from one mode to its neighbour
SURPRISE = 30.0  # times the expected amplitude, beyond which a line is not put down to a mode
MOST_MODES = 700
PROGRESS = 0.85  # share of the misfit that more modes must get below, or else they fit noise or a transient
SIGNIFICANT = 0.1  # share of the residual's power that a change of the frequencies must remove
_ROUNDS = 16
_NEGLIGIBLE = 1e-3  # share of the misfit below which a mode is dropped
_SHARP = 0.03  # share of the resolution by which a peak may miss the frequency of its mode, at no cost
_DEPTH = 1e-2  # share of the residual's strongest mode down to which others are taken in with it


def fit(orbit: Samples, shift: np.ndarray, internal: int, aim: float) -> tuple[Fit, np.ndarray] | None:
    """The fit of the selected rows and its residual, with the first `internal` shifts corrected.

    It ends at a misfit of `aim`, or when more modes no longer help. The misfit counts the samples that the window
    holds out, so a series with modes enough to fit anything does not pass for a torus. None if the angles do not turn
    with this shift.
    """
    if (winding := orbit.winding(shift)) is None:
        return None
    window, m = orbit.window, len(shift)
    series = _Series(window, orbit.lifted(orbit.rows, winding @ shift), winding[orbit.rows], shift)
    most, faintest = min(MOST_MODES, orbit.n // (4 if m == 1 else 5)), aim * orbit.size / 30
    # An angle that winds need not show in any coordinate, so its mode is taken only on evidence.
    series.include(np.eye(m, dtype=int)[~winding.any(axis=0) | (m == 1)])
    if m == 1:
        series.extend(lattice(1, 8), most)
    series.correct(0)
    best, stalls = None, 0
    for _ in range(_ROUNDS):
        for _ in range(3):
            if series.correct(internal) < 0.1 * series.miss / orbit.size:
                break
        misfit = series.miss / orbit.size
        stalls += best is not None and misfit > PROGRESS * best[0].misfit
        if best is None or misfit < best[0].misfit:
            best = series.as_fit(winding, misfit), series.residual
        series.prune(max(faintest, _NEGLIGIBLE * series.miss))
        if misfit <= aim or stalls > 1 or not series.extend(series.wanted(faintest), most):
            break
    return best


def is_cut_short(fit: Fit, size: float) -> bool:
    """Whether what it leaves of an orbit of this size may be harmonics that it has no room for."""
    orders, limit = (
        abs(fit.k).max(axis=1),
        np.where((fit.k != 0).sum(axis=1) > 1, LIMITS[len(fit.shift) - 1], LIMITS[0]),
    )
    at_edge = np.linalg.norm(fit.terms[:, orders >= limit - 1])
    return bool(len(fit.k) > 0.8 * MOST_MODES or at_edge > 0.2 * fit.misfit * size)


class _Series:
    """points ≈ winding · shift · t + Re Σ terms exp(i k·shift t), at the times t of the window."""

    def __init__(self, window: Window, points: np.ndarray, winding: np.ndarray, shift: np.ndarray) -> None:
        self.window, self.points, self.winding, self.shift = window, points, winding, shift
        self.k, self.terms = np.zeros((1, len(shift)), int), (points @ window.weights)[:, None] + 0j
        self._update()

    def correct(self, internal: int) -> float:
        """One Gauss–Newton step for the terms and so many shifts. Returns the change of phase over the orbit."""
        window, rates, rows = self.window, self.k @ self.shift, len(self.points)
        parts = [self.residual]
        if internal:
            slopes = window.synthesis(np.vstack([1j * k * self.terms for k in self.k.T[:internal]]), rates)
            parts.append((slopes + self.winding.T[:internal].reshape(-1, 1)) * window.times)
        values = np.vstack(parts)
        weighted = values * window.weights
        sums = window.analysis(weighted, rates)
        terms = window.solver(rates)(sums).reshape(1 + internal, -1)
        normal = weighted.reshape(1 + internal, -1) @ values.reshape(1 + internal, -1).T
        normal -= (sums.reshape(1 + internal, -1).conj() @ terms.T).real
        change = np.linalg.lstsq(normal[1:, 1:], normal[1:, 0], rcond=None)[0] if internal else np.empty(0)
        # The peaks and the Birkhoff averages are less troubled than this step by the modes that are still missing.
        change *= change @ normal[1:, 0] > SIGNIFICANT * normal[0, 0]
        change = np.clip(change, -1 / window.n, 1 / window.n)
        self.terms = self.terms + (terms[0] - change @ terms[1:]).reshape(rows, -1)
        self.shift = self.shift + np.pad(change, (0, len(self.shift) - internal))
        self._update()
        return float((abs(change).max(initial=0) * window.n) ** 2)

    def wanted(self, faintest: float) -> np.ndarray:
        """The modes at whose frequencies the residual has power, the likeliest first.

        With several angles many modes lie near each peak, which goes to the one that is near and expected to be large.
        """
        m, spectrum = len(self.shift), self.window.spectrum(self.residual)
        further = np.kron(np.arange(LIMITS[m - 1] + 1, LIMITS[0] + 1)[:, None], np.eye(m, dtype=int))
        k, spacing = np.vstack([lattice(m, LIMITS[m - 1]), further]), np.pi / (len(spectrum) - 1)
        places, expected = abs(wrap(k @ self.shift)) / spacing, self._expected(k)
        floor = max(_DEPTH * spectrum.max(), 2 * np.median(spectrum), faintest)
        if m == 1:
            return k[spectrum[np.rint(places).astype(int)] > max(floor / 10, faintest)]
        below, middle, above = (np.log(spectrum + 1e-300)[i : len(spectrum) - 2 + i] for i in range(3))
        tops = np.flatnonzero((middle > below) & (middle >= above) & (spectrum[1:-1] > floor))
        if not len(tops):
            return k[:0]
        centres = tops + 1 + (below - above)[tops] / (below - 2 * middle + above)[tops] / 2
        peak = np.searchsorted((centres[1:] + centres[:-1]) / 2, places)
        offsets, heights = abs(places - centres[peak]) * spacing / self.window.resolution, spectrum[tops + 1][peak]
        near = np.flatnonzero((offsets < 1) & (heights < SURPRISE * expected))
        likelihood = np.minimum(expected, np.sqrt(expected * heights)) / (1 + (offsets / _SHARP) ** 2) ** 2
        near = near[np.argsort(-likelihood[near], kind="stable")]
        return k[near[np.sort(np.unique(peak[near], return_index=True)[1])]]

    def prune(self, faintest: float) -> None:
        """Drops the modes that have turned out to hold nothing, which frees their places."""
        is_kept = (np.linalg.norm(self.terms, axis=0) > faintest) | (abs(self.k).sum(axis=1) <= 1)
        if not is_kept.all():
            self.k, self.terms = self.k[is_kept], self.terms[:, is_kept]
            self._update()

    def extend(self, modes: np.ndarray, most: int) -> bool:
        """Takes in those modes, in order, that the window tells from all before them. False if there are none."""
        room = min(most - len(self.k), 2 * len(self.k) + 30)
        if len(self.shift) == 1:  # a mode shows if the widest gap between the samples' angles is under half its period
            angles = np.sort(self.window.times[self.window.weights > 0] * self.shift[0] % (2 * np.pi))
            highest = 0.9 * np.pi / np.diff(angles, append=angles[0] + 2 * np.pi).max()
            self.include(shown := modes[(modes[:, 0] <= highest) & ~np.isin(modes[:, 0], self.k)][: max(room, 0)])
            return bool(len(shown))
        cells = 8  # in one resolution

        def cell(k: np.ndarray) -> list[int]:
            return np.rint(abs(wrap(k @ self.shift)) / self.window.resolution * cells).astype(int).tolist()

        top = round(np.pi / self.window.resolution * cells)
        is_taken, new = np.zeros(top + 1, bool), list[int]()
        is_taken[top - cells // 2 :] = True  # a wave there cannot be told from its own alias
        for index, at in enumerate(cell(self.k) + cell(modes), -len(self.k)):
            if index < 0 or (len(new) < room and not is_taken[at]):
                is_taken[max(at - cells + 1, 0) : at + cells] = True
                new += [index] if index >= 0 else []
        self.include(modes[new])
        return bool(new)

    def include(self, modes: np.ndarray) -> None:
        self.k, self.terms = np.vstack([self.k, modes]), np.pad(self.terms, ((0, 0), (0, len(modes))))

    def as_fit(self, winding: np.ndarray, misfit: float) -> Fit:
        """With the origin of time at the first sample."""
        start = self.window.times[0]
        terms = self.terms * np.exp(1j * (self.k @ self.shift) * start)
        terms[:, 0] = terms[:, 0].real + self.winding @ self.shift * start
        return Fit(self.shift, winding, self.k, terms, misfit)

    def _update(self) -> None:
        trend = np.outer(self.winding @ self.shift, self.window.times)
        self.residual = self.points - trend - self.window.synthesis(self.terms, self.k @ self.shift)
        self.miss = float(np.linalg.norm(self.residual) / np.sqrt(self.window.n))

    def _expected(self, k: np.ndarray) -> np.ndarray:
        """How large these modes may be, if amplitudes fall slowly away from those of the series."""
        m = len(self.shift)
        limit, sizes = LIMITS[m - 1], np.linalg.norm(self.terms, axis=0)
        sizes[0] = max(sizes[1:].max(initial=0), self.miss)
        logs, known = np.full((2 * limit + 1,) * m, -np.inf), np.clip(self.k, -limit, limit)
        for sign in (1, -1):
            np.maximum.at(logs, tuple(limit + sign * known.T), np.log(sizes + 1e-300))
        ramp = -np.log(DECAY[m - 1]) * np.arange(2 * limit + 1)
        for _ in range(m):
            for _ in range(2):
                logs = (np.maximum.accumulate(logs + ramp, axis=-1) - ramp)[..., ::-1]
            logs = np.moveaxis(logs, -1, 0)
        inside = np.clip(k, -limit, limit)
        beyond = abs(k - inside).sum(axis=1) - abs(self.k - known).max()  # of the furthest that it has
        return np.exp(logs[tuple(limit + inside.T)]) * np.where(beyond > 0, DECAY[m - 1] ** beyond.clip(0), 1)
