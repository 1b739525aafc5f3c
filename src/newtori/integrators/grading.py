"""Unequal steps for orbits with a fast passage. All points take the same shares of their time of flight, which keeps
the map smooth in its start point."""

from dataclasses import dataclass

import numpy as np

_LEAST_GAIN = 2.5  # the ratio of equal to unequal steps from which unequal ones are taken
_SLOPE = 0.2  # by which a step may outgrow its neighbour, so that a passage may move a little


@dataclass(frozen=True, eq=False)
class Grading:
    """The cells between `bounds`, from 0 to 1, get equally many steps."""

    bounds: np.ndarray

    def ends(self, steps: int) -> np.ndarray:
        return np.interp(np.linspace(0, len(self.bounds) - 1, steps + 1), np.arange(len(self.bounds)), self.bounds)


def graded(starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, spread: float) -> tuple[Grading | None, int]:
    """A grading, or None if equal steps serve as well, and the number of steps, to take none longer than `lengths`
    between `starts` and `ends`. All are fractions of the longest time of flight, `spread` times the shortest."""
    places, equal = [0.0], int(np.ceil(1 / lengths.min()))
    if lengths.max() <= _LEAST_GAIN * lengths.min():
        return None, equal
    while places[-1] < 1:
        apart = np.maximum(starts - places[-1], places[-1] - ends * spread)
        places.append(places[-1] + float((lengths + _SLOPE * np.maximum(apart, 0)).min()))
    if equal <= _LEAST_GAIN * (len(places) - 1):
        return None, equal
    count = np.interp(1, places, np.arange(len(places)))
    return Grading(np.interp(np.linspace(0, count, len(places)), np.arange(len(places)), places)), len(places) - 1
