"""The torus of a time series: an orbit of a flow that the user has computed. These functions run on one rank."""

from contextlib import suppress
from typing import Any

import numpy as np

from newtori.equations import FlowEquation
from newtori.errors import InputError, NoTorus, Undefined
from newtori.guesses import tracing
from newtori.guesses.frequencies import Fit, unwrap
from newtori.guesses.group_action import in_frame
from newtori.log import log

SHORTEST = 32  # rows
LONGEST = 2**16  # even samples that are fitted
SETTLED = 1e-4  # misfit below which a transient does no harm
SHARES = (1, 1 / 2, 1 / 4, 1 / 8)  # of the series, at its end, that are tried in turn
GAP = 2e-2  # share of the orbit's size by which two interpolants may differ between two rows
_ROUNDED = 1e-5  # share of the largest time by which even times may be off, if they were saved with six digits
_BRIDGED = 2000  # gaps, the last ones, that are bridged
_BRIDGE = 8  # points in a gap of the usual length


def fit(equation: FlowEquation, t: np.ndarray, x: np.ndarray, axes: int | None = None) -> Fit:
    """The torus of the states x (d, n) at the increasing times t (n,), with frequencies for its shift.

    The times may be uneven, and the orbit may begin with a transient. The forced angles vanish at t = 0. `axes` is the
    number of internal angles, if that is known. The equation must have been calibrated near the orbit.
    """
    require_rows(t)
    t, x = _unrounded(t), _unwrapped(equation, x)
    x = in_frame(equation.model, equation.scale, t, x)
    t, x = _bridged(equation, t, x)
    is_even = np.ptp(np.diff(t)) < 1e-6 * (t[1] - t[0])
    times = np.linspace(t[0], t[-1], min(len(t) if is_even else 3 * len(t) // 2, LONGEST))
    spline = _spline(t, x, 5)
    points, step, best = spline(times), times[1] - times[0], None
    for count in (int(share * len(times)) for share in SHARES if share * len(times) >= SHORTEST):
        found = tracing.fitted(equation, points[:, -count:], step, times[-count], axes, True, t[0])
        if found and (best is None or found.misfit < best.misfit / 3):
            best = found
        elif best and best.misfit < tracing.SETTLED:
            break
        if best and best.misfit < SETTLED:
            break
    _warn_if_no_orbit(equation, spline, t[np.linspace(len(t) // 2, len(t) - 3, 16).astype(int)])
    return tracing.accepted(best, axes, len(equation.forcing), "guess.series")


def require_rows(t: np.ndarray) -> None:
    if len(t) < SHORTEST:
        raise NoTorus("too-short", f"a series of {len(t)} rows is too short to show a torus")


def _spline(t: np.ndarray, x: np.ndarray, degree: int) -> Any:
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(t, x, degree, axis=1)


def _unrounded(t: np.ndarray) -> np.ndarray:
    """Times that are even but for their rounding, made even. Otherwise the times themselves."""
    numbers = np.arange(len(t))
    step, first = np.polyfit(numbers, t, 1)
    even = first + step * numbers
    return even if abs(t - even).max() <= min(_ROUNDED * abs(t).max(), 0.6 * step) else t


def _unwrapped(equation: FlowEquation, x: np.ndarray) -> np.ndarray:
    """With each angle that was reduced to one turn made continuous."""
    x, model = x.copy(), equation.model
    for i in model.angles:
        if np.ptp(radians := x[i] / model.radians[i]) <= 2 * np.pi * (1 + _ROUNDED):
            x[i] = unwrap(radians) * model.radians[i]
    return x


def _bridged(equation: FlowEquation, t: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With pieces of orbit between the rows that lie too far apart to interpolate, each bent to meet the next row."""
    middles, scale, lengths = (t[1:] + t[:-1]) / 2, equation.scale[:, None], np.diff(t)
    doubts = np.linalg.norm((_spline(t, x, 5)(middles) - _spline(t, x, 3)(middles)) / scale, axis=0)
    size, usual = np.linalg.norm(np.minimum((x / scale)[:, len(t) // 2 :].std(axis=1), 1)), np.median(lengths)
    gaps = np.flatnonzero(doubts > GAP * size)
    if not (len(gaps) and equation.model.function):
        return t, x
    if len(gaps) > len(t) / 4:  # the series is coarse throughout, and the rest only looks smooth
        t, x, lengths = t[-_BRIDGED:], x[:, -_BRIDGED:], lengths[1 - _BRIDGED :]
        gaps = np.arange(len(lengths))
    times, points = [t], [x]
    with suppress(InputError):  # a field that cannot be integrated leaves the gaps to the spline
        path = equation.trajectory(x[:, -1], 8 * usual, tracing.ROUGH / 100)
        for i in gaps[-_BRIDGED:]:
            shares = np.linspace(0, 1, min(_BRIDGE + int(2 * lengths[i] / usual), LONGEST // 8))[1:]
            with suppress(Undefined):
                piece = path.sampled(x[:, i], t[i], t[i] + lengths[i] * shares)
                piece = piece + np.outer(x[:, i + 1] - piece[:, -1], shares)
                times.append(t[i] + lengths[i] * shares[:-1])
                points.append(piece[:, :-1])
    order = np.argsort(t := np.concatenate(times))
    return t[order], np.hstack(points)[:, order]


def _warn_if_no_orbit(equation: FlowEquation, spline: Any, t: np.ndarray) -> None:
    """Only a warning, because a series made at other parameters is still a good guess.

    The field is compared with the series along its velocity alone, where stiffness does not magnify the rounding.
    """
    if equation.model.mass or not equation.model.function:
        return
    with suppress(Undefined):
        field = equation.image(spline(t), np.outer(equation.forcing, t))[0] / equation.scale[:, None]
        velocity = spline(t, 1) / equation.scale[:, None]
        if not 0.5 * np.vdot(velocity, velocity) <= np.vdot(field, velocity) <= 2 * np.vdot(velocity, velocity):
            log.warning("guess.series does not follow this field: check the order of its columns, and its unit of time")
