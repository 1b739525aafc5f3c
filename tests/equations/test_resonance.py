import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from newtori import GOLDEN
from newtori.equations.resonance import EXACT, lattice, strongest


@given(st.integers(-300, 300), st.integers(1, 256))
def test_a_rational_rotation_is_named_in_lowest_terms(p, q):
    found, fraction = strongest(np.array([2 * np.pi * (p % q) / q])), Fraction(p % q, q)
    assert str(found) == f"{fraction.numerator}/{fraction.denominator}"
    assert found.miss < EXACT


@given(st.integers(-8, 8), st.integers(-3, 3))
def test_a_relation_between_two_irrational_rotations_is_found(k, whole):
    found = strongest(2 * np.pi * np.array([GOLDEN, whole - k * GOLDEN]))
    assert (*found.k, found.whole) in [(k, 1, whole), (-k, -1, -whole)]
    assert sum(map(abs, found.k)) == abs(k) + 1
    assert found.miss < EXACT


def test_the_golden_rotation_is_far_from_every_rational_and_a_near_one_is_named():
    golden = strongest(np.array([2 * np.pi * GOLDEN]))
    assert golden.miss * sum(map(abs, golden.k)) > 0.38
    assert str(strongest(np.array([2 * np.pi * (1 / 7 + 1e-4)]), 32)) == "1/7"


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_lattice_holds_one_of_each_opposite_pair_in_order_of_size(axes):
    k = lattice(axes, 2)
    every = sorted(map(tuple, [*k, *-k, [0] * axes]))
    assert every == list(itertools.product(range(-2, 3), repeat=axes))
    assert (np.diff(abs(k).sum(axis=1)) >= 0).all()
