"""Telling a torus from a point, a curve traced twice or a locked shift."""

import numpy as np
import pytest
from batches import batched
from problems import SHIFTS, coupled
from spectral import angles, my_modes
from support import RANKS

from newtori.equations.forms import map_equation
from newtori.equations.state import State
from newtori.families import breakup
from newtori.grid.layout import Layout
from newtori.grid.team import Team
from newtori.verdict import shape

pytestmark = pytest.mark.parametrize("ranks", RANKS)


def product(k, radii=(1, 0.5), winding=0, shift=SHIFTS[:2]):
    """Two circles, whose angles are k·s."""
    layout = Layout(Team.of(), (16, 15))
    phases, radii = np.tensordot(k, angles(layout.shape), 1), np.reshape(radii, (2, 1, 1))
    u = np.concatenate([radii * np.cos(phases), radii * np.sin(phases)])
    return State(
        map_equation(coupled(2).model), layout, my_modes(layout, u), winding * np.eye(4, 2, dtype=int), np.array(shift)
    )


def said(doubt):
    return doubt and [doubt.status, doubt.detail]


def measure():
    matrices, plain = np.random.default_rng(0).integers(-3, 4, (30, 2, 2)), np.eye(2)
    states = {
        "plain": product(plain),
        "wound": product(plain, (0, 0), 1),
        "wound twice": product(plain, (0, 0), 2),
        "twice": product([[2, 0], [0, 1]]),
        "curve": product(plain, (1, 0)),
        "blurred": product(plain, (1, 1e-7)),
        "locked": product(plain, shift=(1.0, 2.0)),
    }
    wavy = product([[1, 2], [-3, 0]])
    return {
        "flaws": {name: said(shape.flaw(state, 1e-10)) for name, state in states.items()},
        "coverings": [(shape.coverings(product(k), 1e-10), round(abs(np.linalg.det(k)))) for k in matrices],
        "thickness": [shape.thickness(states[name]) for name in ("plain", "wound")],
        "norms": breakup.sobolev_norms(wavy.layout, wavy.coefficients).tolist(),
    }


measured = batched(measure)


def test_a_torus_is_traced_as_often_as_the_determinant_of_its_wavenumbers(ranks):
    ours, expected = zip(*measured(ranks)["coverings"], strict=True)
    assert ours == expected


def test_thickness_is_the_smaller_radius_unless_the_torus_winds(ranks):
    assert measured(ranks)["thickness"] == pytest.approx([0.5, np.inf])


def test_only_true_tori_have_no_flaw(ranks):
    flaws = measured(ranks)["flaws"]
    assert flaws["plain"] is flaws["wound"] is None
    assert flaws["twice"] == ["degenerate", "the torus is traced 2 times"]
    assert flaws["wound twice"] == ["degenerate", "the torus is traced 4 times"]
    assert flaws["curve"] == said(shape.COLLAPSED)
    assert "not small against the thickness" in flaws["blurred"][1]
    assert flaws["locked"][0] == "resonant"


def test_sobolev_norms_weigh_each_mode_by_a_power_of_its_wavenumber(ranks):
    assert measured(ranks)["norms"] == pytest.approx([np.sqrt(5**r + 9**r / 4) for r in breakup.ORDERS])
