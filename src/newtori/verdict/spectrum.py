"""What may be said of a spectrum: the errors of its exponents, and the type that they give. Nothing is collective.

Exponents are rates in the user's units, and come largest first.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

SAFETY = 4.0  # times the difference of two computations, which the error of the better one is taken to be
ZERO = 1e-6  # error, over the torus's own rate, up to which an exponent without a sign counts as zero


class Estimate(NamedTuple):
    """The true exponents lie within the `uncertainties` of the `values`."""

    values: np.ndarray
    uncertainties: np.ndarray

    @property
    def lows(self) -> np.ndarray:
        return self.values - self.uncertainties

    @property
    def highs(self) -> np.ndarray:
        return self.values + self.uncertainties

    @property
    def signs(self) -> np.ndarray:
        """1 or −1 for an exponent beyond its error, and else 0."""
        return (self.lows > 0).astype(int) - (self.highs < 0)

    def leading(self, count: int) -> Estimate:
        return Estimate(self.values[:count], self.uncertainties[:count])


class Evidence(NamedTuple):
    """What is known of all the exponents normal to a torus, of which there are `directions`."""

    leading: Estimate
    directions: int
    ceiling: float = math.inf  # above all those beyond the leading ones, if they were too faint to resolve
    total: tuple[float, float] | None = None  # the sum of all, which is the mean growth of volume, and its error
    is_paired: bool = False  # whether they come in pairs ±λ, as those of a symplectic system do
    limit: str = ""  # what kept the errors from being smaller, as advice


def compared(first: Estimate, second: Estimate, safety: float = SAFETY) -> Estimate:
    """From two computations that share no shortcut, of which the `second` is no less accurate than the first."""
    count = min(len(first.values), len(second.values))
    first, second = first.leading(count), second.leading(count)
    with np.errstate(invalid="ignore"):
        errors = second.uncertainties + safety * abs(first.values - second.values)
    return Estimate(second.values, np.where(np.isnan(errors), np.inf, errors))


def sharper(first: Estimate, second: Estimate) -> Estimate:
    """For each exponent the narrower of two estimates, widened to hold the other if they contradict each other."""
    if len(first.values) < len(second.values):
        return sharper(second, first)
    count, (values, errors) = len(second.values), map(np.copy, first)
    distances = abs(values[:count] - second.values)
    contradicts = distances > errors[:count] + second.uncertainties
    widest = distances + np.maximum(errors[:count], second.uncertainties)
    values[:count] = np.where(second.uncertainties < errors[:count], second.values, values[:count])
    errors[:count] = np.where(contradicts, widest, np.minimum(errors[:count], second.uncertainties))
    return _ordered(Estimate(values, errors))


def below(estimate: Estimate, ceiling: float) -> Estimate:
    """Allowing for exponents that were not seen, and that may be as high as the `ceiling`."""
    return Estimate(estimate.values, np.maximum(estimate.uncertainties, ceiling - estimate.values))


def with_identities(evidence: Evidence) -> Evidence:
    """With the exponents that the sum and the pairs imply, and with errors that cover any miss of those identities."""
    (values, errors), n = evidence.leading, evidence.directions
    if evidence.is_paired and 2 * len(values) >= n:
        upper, lower = evidence.leading.leading(n // 2), slice(n // 2, len(values))
        mirrored = Estimate(-upper.values[::-1], upper.uncertainties[::-1])
        misses = np.zeros(n // 2)
        seen = mirrored.leading(len(values[lower]))
        misses[: len(seen.values)] = abs(values[lower] - seen.values) - errors[lower] - seen.uncertainties
        spread = mirrored.uncertainties + SAFETY * np.maximum(misses, 0)
        values, errors = np.append(upper.values, mirrored.values), np.append(spread[::-1], spread)
    if evidence.total and len(values) >= n - 1:
        total, total_error = evidence.total
        last, last_error = total - values[: n - 1].sum(), total_error + errors[: n - 1].sum()
        if len(values) == n:
            miss = abs(last - values[-1]) - last_error - errors[-1]
            errors = errors + SAFETY * miss if miss > 0 else errors
            last_error += SAFETY * max(miss, 0)
        if last_error < (errors[-1] if len(values) == n else np.inf):
            values, errors = np.append(values[: n - 1], last), np.append(errors[: n - 1], last_error)
    return evidence._replace(leading=_ordered(Estimate(values, errors)))


def classify(evidence: Evidence, rate: float) -> str:
    """The type of a torus. `rate` is its frequency scale, or 1 for a map.

    It is "undetermined" unless every exponent has a sign or counts as zero, or "unstable" if one is positive even so.
    """
    if evidence.directions == 0:
        return "neutral"
    signs, unknown = _signs(evidence, rate)
    if unknown:
        return "unstable" if 1 in signs else "undetermined"
    if 0 in signs:
        return "partially hyperbolic" if len(signs) > 1 else "elliptic"
    return "hyperbolic" if len(signs) > 1 else "repelling" if 1 in signs else "attracting"


def advice(evidence: Evidence, rate: float) -> str:
    """Why the type is not settled, and what would settle it. Empty if it is."""
    unknown, (values, errors) = _signs(evidence, rate)[1] if evidence.directions else "", evidence.leading
    if unknown == "beyond" and evidence.ceiling == math.inf:
        return f"none of the {len(values)} leading exponents is negative: ask for more"
    if unknown == "beyond":
        return "the other exponents are lost in the errors of J: solve for the whole torus, or a lower power of the map"
    if not unknown:
        return ""
    index = int(np.argmax(errors * (evidence.leading.signs == 0) > _zero(evidence, rate)))
    return f"the exponent {values[index]:.2g} ± {errors[index]:.1g} has no sign: {evidence.limit}"


def _signs(evidence: Evidence, rate: float) -> tuple[set[int], str]:
    """The signs that occur for sure, and where others may hide: among the "leading" exponents, or "beyond" them."""
    leading, zero = evidence.leading, _zero(evidence, rate)
    is_known = (leading.signs != 0) | (np.nan_to_num(leading.uncertainties, nan=np.inf) <= zero)
    signs, rest = set(leading.signs[is_known].tolist()), evidence.directions - len(is_known)
    if not is_known.all():
        return signs, "leading"
    if not rest:
        return signs, ""
    highest = min(evidence.ceiling, leading.highs.min(initial=np.inf))
    if highest < 0:
        return signs | {-1}, ""
    if 0 in signs and evidence.is_paired:
        return signs | {-sign for sign in signs}, ""
    if 0 in signs and evidence.total:  # none of the others is positive, so they are all zero if their sum is
        total, error = evidence.total[0] - leading.values.sum(), evidence.total[1] + leading.uncertainties.sum()
        if total + error < 0 or error <= zero * evidence.directions:
            return signs | {-1 if total + error < 0 else 0}, ""
    return signs, "beyond"


def _zero(evidence: Evidence, rate: float) -> float:
    """Under slow forcing the torus's rate is no measure. Then the slowest exponent with a sign is, more strictly."""
    leading = evidence.leading
    slowest = min(abs(leading.values[leading.signs != 0]), default=0.0)
    return ZERO * max(rate, leading.lows.max(initial=0), slowest / 100)


def _ordered(estimate: Estimate) -> Estimate:
    order = np.argsort(-estimate.values, kind="stable")
    return Estimate(estimate.values[order], estimate.uncertainties[order])
