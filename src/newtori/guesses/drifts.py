"""The frame in which a guess with symmetries is to be seen."""

from dataclasses import replace

from newtori.descent import Run
from newtori.equations import FlowEquation, Problem
from newtori.guesses.guess import Guess


def comoving(run: Run, equation: FlowEquation, problem: Problem, guess: Guess) -> tuple[FlowEquation, Guess]:
    """The equation in the frame that drifts with the guess, and the guess in that frame."""
    model = equation.model
    drifts = guess.drifts
    if drifts is None and guess.torus and len(guess.torus.model.drifts) == len(model.drifts):
        drifts = guess.torus.model.drifts
    if not model.symmetries or drifts is None:
        return equation, guess
    return equation.with_model(replace(model, drifts=tuple(map(float, drifts)))), guess
