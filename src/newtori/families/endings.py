"""Why a family ends. Each label is a claim, and is made only on its evidence. Everything here is collective."""

import math

from newtori.equations import resonance
from newtori.errors import NoTorus
from newtori.families.route import Track
from newtori.verdict import blame

VANISHED = 0.02  # share of its greatest thickness below which a torus that heads for a point is not followed further
VANISHING = 0.1  # the same, once a step has failed
ESCAPED = 1e6  # times its least size, beyond which a torus that heads for infinity is not followed further
ESCAPING = 100  # the same, once the steps fail
NEAR = 0.03  # miss times order^m of a resonance that may be in the way; a typical shift stays above 0.1


def check(track: Track) -> None:
    """Raises NoTorus if there is no use in another step."""
    check_collapse(track, has_failed=False)
    if escape := _escape(track, ESCAPED):
        raise escape
    start, end = track.values[0], track.route.end
    if track.route.is_homotopy and track.is_heading_away() and abs(track.remaining) > 1.5 * abs(end - start):
        nearest = min(track.values, key=lambda value: abs(end - value))
        raise NoTorus("diverged", f"it has folded back from {nearest:.8g}")
    if track.route.is_homotopy and (critical := track.trend.critical()):
        beyond = (track.route.end - critical.value) * math.copysign(1, track.remaining)
        if beyond > 3 * critical.uncertainty and beyond > abs(critical.value - track.values[-1]):
            raise NoTorus("breakup", "its Sobolev norms blow up", breakup=critical)


def check_collapse(track: Track, has_failed: bool) -> None:
    """Raises NoTorus if the torus is about to shrink to one of lower dimension."""
    where, limit = track.trend.vanishing_point(), VANISHING if has_failed else VANISHED
    if where is not None and track.trend.shrinkage() < limit and _is_on_the_way(track, where, has_failed=has_failed):
        radius = track.trend.radius
        raise NoTorus("collapse", f"the torus has shrunk to a radius of {radius:.1e}, and vanishes near {where:.8g}")


def explain(track: Track, failure: NoTorus, is_costly: bool) -> NoTorus:
    """The ending, once no step succeeds."""
    if escape := _escape(track, ESCAPING):
        return escape
    if critical := track.trend.critical(at_end=True):
        return NoTorus("breakup", f"its Sobolev norms blow up, and next {failure.detail}", breakup=critical)
    if track.drifts and failure.status not in ("undefined", "unfolding") and (nearest := near_resonance(track)):
        suspects = [track.states[-1], *([failure.torus.state] if failure.torus else [])]
        if any(blame.is_to_blame(nearest, state) for state in suspects):
            return NoTorus("resonant", f"the resonance {nearest} is too strong to step across")
    is_full = failure.status == "under-resolved" or is_costly
    return NoTorus("budget" if is_full else failure.status, failure.detail)


def near_resonance(track: Track) -> resonance.Resonance | None:
    nearest = track.states[-1].left_side.resonance(track.states[-1].shift, 32)
    return nearest if nearest.nearness < NEAR else None


def _escape(track: Track, growth: float) -> NoTorus | None:
    where = track.trend.escape_point()
    if where is None or track.trend.growth() < growth or not _is_on_the_way(track, where, has_failed=growth < ESCAPED):
        return None
    detail = f"the torus has grown {track.trend.growth():.0e} times, and runs off to infinity near {where:.8g}"
    return NoTorus("unbounded", detail)


def _is_on_the_way(track: Track, where: float, has_failed: bool) -> bool:
    """Whether the family gets there no later than to its end, as far as `where` is known."""
    distance = (0.9 if has_failed else 0.9999) * abs(where - track.values[-1])
    return track.is_heading_away() or distance <= abs(track.remaining)
