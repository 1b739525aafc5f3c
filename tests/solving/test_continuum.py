"""Conservative systems that are not symplectic in the order (q, p)."""

import numpy as np
import pytest
from support import RANKS, on_ranks

import newtori
from newtori import GOLDEN, InputError
from newtori.systems import Map


def turn(q, p, tune):
    c, s = np.cos(2 * np.pi * tune), np.sin(2 * np.pi * tune)
    return c * q + s * p, c * p - s * q


def storage_ring(x):
    return *turn(x[0], x[1] + x[0] ** 2 - x[2] ** 2, 0.168), *turn(x[2], x[3] - 2 * x[0] * x[2], 0.201)


def tunes(size):
    torus = newtori.solve(Map(storage_ring, 4), start=[size, 0, size, 0])
    return sorted(torus.rotation), torus.stability().type


@pytest.mark.parametrize("ranks", RANKS)
def test_pairs_in_another_order_give_the_rotations_of_the_orbit(ranks):
    assert on_ranks(ranks, tunes, 0.01) == [pytest.approx([0.16799997841, 0.20099954961], abs=1e-11), "neutral"]


def test_a_larger_orbit_of_the_ring_has_its_own_rotations():
    assert tunes(0.2)[0] == pytest.approx([0.167611237, 0.201002968], abs=1e-9)


def shares(x, a=1.1):
    total = x.sum(axis=0)
    y = (a + total) * x[1] * (1 - x[0])
    return x[1], y, total - x[1] - y


def test_a_conserved_quantity_that_is_not_named_keeps_the_value_of_the_start(tmp_path):
    torus = newtori.solve(Map(shares, 3), start=[0.4, 0.45, 0.15])
    assert torus.rotation == pytest.approx([0.156106018817], abs=1e-11)
    assert torus.points.sum(axis=0) == pytest.approx(1, abs=1e-10)
    torus.save(tmp_path / "torus.h5")
    again = newtori.load(tmp_path / "torus.h5", system=Map(shares, 3))
    assert again.verify() <= 1e-10
    assert again.stability().type == "attracting"


def stretched(x, K, damping=1.0):
    """The standard map in (q, exp p)."""
    p = damping * np.log(x[1]) + K * np.sin(x[0])
    return x[0] + p, np.exp(p)


def test_a_given_rotation_picks_one_torus_of_the_continuum_and_stays_fixed_along_a_family():
    first = newtori.solve(Map(stretched, 2, angles=[0], parameters={"K": 0.2}), rotation=GOLDEN, mean=[0, 48])
    last = list(newtori.continuation(first, "K", 0.5))[-1]
    assert abs(last.coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-10)


@pytest.mark.parametrize("damping", [0.5, 0.9999])
def test_a_damped_system_is_still_told_to_free_its_shift(damping):
    with pytest.raises(InputError, match="picks its own shift"):
        newtori.solve(
            Map(stretched, 2, angles=[0], parameters={"K": 0.2, "damping": damping}), rotation=GOLDEN, mean=[0, 48]
        )
