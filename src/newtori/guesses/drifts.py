"""The frame in which a guess with symmetries is to be seen."""

from dataclasses import replace

import numpy as np

from newtori.descent import Run
from newtori.equations import FlowEquation, Problem, forms
from newtori.guesses.first import near
from newtori.guesses.group_action import GroupAction
from newtori.guesses.guess import Guess

_SAMPLES = 128  # in one period of an orbit whose drifts are sought


def comoving(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> FlowEquation:
    """The equation in the frame that drifts with the guess, as far as that is known yet. Collective."""
    model, drifts, point = equation.model, guess.drifts, guess.point
    if not model.symmetries:
        return equation
    if drifts is None and guess.torus and len(guess.torus.model.drifts) == len(model.drifts):
        drifts = guess.torus.model.drifts
    elif drifts is None and point is not None and problem.seeks_point(equation):
        tried = near(run.team, equation, point)
        drifts = run.team.lead(lambda: _at_point(tried, point))
    elif drifts is None and guess.periodic is not None and (period := guess.period or model.period):
        tried = near(run.team, forms.with_time_scale(equation, np.array([2 * np.pi / period])), guess.periodic)
        drifts = run.team.lead(lambda: _closing(tried, guess.required_point, period))
    if drifts is None:
        return equation
    return equation.with_model(replace(model, drifts=tuple(map(float, drifts))))


def _at_point(equation: FlowEquation, point: np.ndarray) -> np.ndarray:
    """The drifts that leave least of the field there."""
    x, theta, left_side = point[:, None], np.empty((0, 1)), equation.left_side
    slides = left_side.times_mass(equation.slides(x, theta)[..., 0].T / equation.scale[:, None])
    return np.linalg.lstsq(slides, equation.image(x, theta)[0][:, 0] / equation.scale, rcond=1e-8)[0]


def _closing(equation: FlowEquation, point: np.ndarray, period: float) -> np.ndarray | None:
    """The drifts under which the orbit of a point about closes after this period."""
    t = np.linspace(0, period, _SAMPLES + 1)
    x = np.column_stack([point, equation.trajectory(point, period, 1e-6).sampled(point, 0.0, t[1:])])
    action = GroupAction(equation.model, equation.scale, x)
    return action.drifts(t, x, is_closed=True) if action.is_known else None
