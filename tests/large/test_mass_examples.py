"""Small versions of the finite-element and the fluid example, against integrations in time."""

import runpy

import numpy as np
import pytest
from batches import batched
from support import EXAMPLES, RANKS


def measure():
    cavity = runpy.run_path(str(EXAMPLES / "cavity.py"))["Cavity"](8)
    torus = cavity.solved()
    found = torus.stability(1)
    miss, rate = cavity.integrated(torus)
    return cavity.largest_divergence(torus), miss, rate, found.type, found.exponents[0], found.exponent_errors[0]


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_cavity_is_free_of_divergence_and_has_the_exponent_of_the_projection_method(ranks):
    divergence, miss, rate, kind, exponent, error = measured(ranks)
    assert divergence < 1e-10 and miss < 1e-8
    assert kind == "attracting" and abs(exponent - rate) <= error < 1e-4


def test_the_membrane_is_the_same_from_a_flat_guess_and_from_an_orbit():
    script = runpy.run_path(str(EXAMPLES / "membrane.py"))
    flat, followed = (script["solved"](6, guess) for guess in ("mean", "start"))
    angles = np.array([[0.3, 2.0], [1.0, 4.4]])
    assert script["miss"](flat, 6) < 1e-7 and abs(flat(angles) - followed(angles)).max() < 1e-7
