"""The torus that evenly spaced samples lie on, be they of a map, a flow or a table. This runs on one rank.

The basic frequencies are those that give the spectral lines as k·ω at the lowest orders. An angle is added only if it
explains what fewer angles leave over. Frequencies are in radians a sample.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from newtori.arrays import wrap
from newtori.equations import lattice
from newtori.guesses import bases, frequencies, harmonics
from newtori.guesses.frequencies import Fit
from newtori.guesses.samples import Samples

MOST_ANGLES = 4  # with the forced ones
LINES, CANDIDATES = 24, 7  # spectral lines that are looked at, and that may be basic frequencies
ORDERS = (32, 9, 4, 2, 1, 1)  # the largest |k_i| at which a line is explained, for 1, 2, … angles
SLACK = 0.2  # share of the resolution by which a line may miss its k·ω
GAIN = 10.0  # by which one more angle must lower the misfit
POOR = 2e-2  # misfit at which any gain will do
EXACT = 1e-6  # misfit that leaves nothing for another angle
LOCKED = 1e-2  # radians by which k·ω must turn along the orbit, or else the frequencies are rationally related
_LONGEST_CHAIN = 64
_UNEXPLAINED = 30  # the order |k| that a line counts as, if it is no k·ω
_ODDS = 0.4  # that a term belongs to a mode of one order more, rather than to its own
_MOST_RELATIONS = 32
_NEWS = 3  # lines of a residual that may be the next basic frequency


def torus(
    orbit: Samples, forced: np.ndarray, counts: Iterable[int], aim: float, *, has_no_aliases: bool = False
) -> Fit | None:
    """The best fit of the selected rows, with one of these increasing `counts` of angles before the `forced` ones.

    No more modes are fitted below a misfit of `aim`. If the orbit `has_no_aliases`, as a flow's that is sampled finely,
    the frequencies are positive and in increasing order.
    """
    lines, best = _Lines(orbit, forced, has_no_aliases), None
    for internal in counts:
        found = None
        for shift in lines.bases(internal):
            other = harmonics.fit(orbit, shift, internal, aim)
            if other and not _is_locked(other[0].shift, internal, orbit.n):
                found = other if found is None or other[0].misfit < found[0].misfit / 3 else found
            if found and found[0].misfit <= max(aim, EXACT):
                break
        if found is None:
            continue
        fit, residual = found
        if best is None or fit.misfit < best.misfit / (1.5 if best.misfit > POOR else GAIN):
            best = fit
        elif best.misfit <= POOR / GAIN:
            break
        is_cut_short = fit.misfit <= POOR / GAIN and harmonics.is_cut_short(fit, orbit.size)
        # Near a resonance, another angle would fit the modes that the orbit is too short to tell apart.
        is_cut_short |= best.misfit < min(_ambiguity(best, orbit), 3 * POOR)
        if best.misfit <= max(aim, EXACT) or is_cut_short or not (lines.learn(fit, residual) or best.misfit > POOR):
            break
    if best is None:
        return None
    best = bases.plainest(best, internal := len(best.shift) - len(forced))
    return replace(bases.increasing(best, internal) if has_no_aliases else best, ambiguity=_ambiguity(best, orbit))


def _ambiguity(fit: Fit, orbit: Samples) -> float:
    """If q·ω hardly turns along the orbit, the modes k and k ± q fit it alike, and yet give different tori."""
    m = len(fit.shift)
    q = lattice(m, 2 * ORDERS[m - 1])
    q = q[abs(wrap(q @ fit.shift)) < orbit.window.resolution][:_MOST_RELATIONS]
    orders = abs(fit.k[1:, None] + np.vstack([q, -q])).sum(axis=2).min(axis=1, initial=1000)
    odds = _ODDS ** np.maximum(orders - abs(fit.k[1:]).sum(axis=1), 0)
    return float(np.linalg.norm(fit.terms[:, 1:] * odds) / orbit.size)


def _is_locked(shift: np.ndarray, internal: int, n: int) -> bool:
    """Whether the orbit stays on a few curves or points of this torus, as on a chain."""
    m = len(shift)
    multiples = np.kron(np.arange(1, _LONGEST_CHAIN + 1)[:, None], np.eye(internal, m, dtype=int))
    k = np.vstack([lattice(m, ORDERS[m - 1]), multiples[: 0 if m == 1 else None]])
    k = k[k[:, :internal].any(axis=1) & (abs(k).sum(axis=1) <= n / 16)]
    return bool((abs(wrap(k @ shift)) * n < LOCKED).any())


class _Lines:
    """The spectral `lines` of an orbit with their `sizes`, and the `rates` of its angles."""

    def __init__(self, orbit: Samples, forced: np.ndarray, has_no_aliases: bool) -> None:
        self.orbit, self.forced, self.has_no_aliases, self.slack = (
            orbit,
            forced,
            has_no_aliases,
            SLACK * orbit.window.resolution,
        )
        self.lines, self.sizes = frequencies.peaks(orbit.window, orbit.signals, LINES)
        rates = orbit.rates[orbit.rows]
        self.rates = self._distinct(abs(rates[rates != 0]) if has_no_aliases else rates[rates != 0])[:CANDIDATES]
        self.known, self.news = forced, np.empty(0)  # the last basis that was fitted, and what it left over

    def learn(self, fit: Fit, residual: np.ndarray) -> bool:
        """Takes in the lines that a fit leaves over. False if it leaves only noise and its own harmonics."""
        window, m = self.orbit.window, len(fit.shift)
        lines, sizes = frequencies.peaks(window, residual, 2 * _NEWS)
        stands_out = sizes > 0.1 * np.sqrt((residual**2 @ window.weights).sum())
        is_news = stands_out & (self._orders(fit.shift[None], lines, 2 * ORDERS[m - 1], 0.1)[0] == np.inf)
        self.known, self.news = fit.shift, lines[is_news][:_NEWS]
        is_new = is_news & (abs(lines[:, None] - self.lines).min(axis=1, initial=np.inf) > window.resolution)
        self.lines, self.sizes = np.append(self.lines, lines[is_new]), np.append(self.sizes, sizes[is_new])
        return bool(is_news.any())

    def bases(self, internal: int) -> list[np.ndarray]:
        """The plainest shift with so many internal angles; and then another, if that explains far more lines."""
        if not internal:
            return [self.forced]
        choices = itertools.combinations(self._candidates(internal), internal)
        options = np.array([[*(sorted(each) if self.has_no_aliases else each), *self.forced] for each in choices])
        if not len(options):
            return []
        m = options.shape[1]
        k = lattice(m, 3 if m <= MOST_ANGLES else 1)
        k = k[(abs(k).sum(axis=1) <= 3) & k[:, :internal].any(axis=1)]
        options = options[abs(wrap(options @ k.T)).min(axis=1) * self.orbit.n > 4]
        # A user expects an angle's own rate among the frequencies, so that outweighs all the lines.
        sizes = np.append(np.full(len(self.rates), 1 + 3 * self.sizes.sum()), self.sizes)
        orders = self._orders(options, np.append(self.rates, self.lines), ORDERS[m - 1])
        can_wind = (orders[:, : len(self.rates)] < np.inf).all(axis=1)
        options, orders = options[can_wind], orders[can_wind]
        if not len(options):
            return []
        costs, missed = np.where(orders < np.inf, orders, _UNEXPLAINED) @ sizes, (orders == np.inf) @ sizes
        plainest, fullest = costs.argmin(), np.where(missed <= GAIN * missed.min(), costs, np.inf).argmin()
        return list(options[list(dict.fromkeys([plainest, fullest]))])

    def _candidates(self, internal: int) -> np.ndarray:
        """Frequencies that may be basic: rates, strong lines, lines that are not yet explained, and their fractions."""
        lines, forced, known = self.lines, self.forced, self.known
        if len(forced):
            lines = lines[self._orders(forced[None], lines, ORDERS[len(forced) - 1], 0.1)[0] == np.inf]
        odd = lines[self._orders(known[None], lines, ORDERS[len(known) - 1])[0] == np.inf] if len(known) else lines
        halves = [rate / 2 + half for rate in self.rates[:1] for half in ((0,) if self.has_no_aliases else (0, np.pi))]
        found = [self.rates, lines[:CANDIDATES], odd[:_NEWS], self.news, halves if internal < 3 else []]
        if self.has_no_aliases and internal == 1 and not len(forced):  # a locked orbit may lack its lowest harmonics
            found.append(np.outer(lines[:1], 1 / np.arange(2, 17)).ravel())
        return self._distinct(np.concatenate(found))

    def _distinct(self, values: np.ndarray) -> np.ndarray:
        """Without those that the window cannot tell from an earlier one, or from its negative."""
        folded = abs(wrap(values))
        return values[~np.tril(abs(folded[:, None] - folded) < self.slack, -1).any(axis=1)]

    def _orders(self, shifts: np.ndarray, lines: np.ndarray, limit: int, share: float = 1.0) -> np.ndarray:
        """For each shift (count, m) and line, the least Σ|k_i| for which it is k·shift, or else infinity."""
        k = lattice(shifts.shape[1], limit)
        given, orders = abs(wrap(shifts @ k.T)), abs(k).sum(axis=1)
        result = np.empty((len(shifts), len(lines)))
        for i, line in enumerate(abs(wrap(lines))):
            result[:, i] = np.where(abs(given - line) < share * self.slack, orders, np.inf).min(axis=1)
        return result
