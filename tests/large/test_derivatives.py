"""J of a large system: how it is applied, and its sparse mean, against a dense matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import GOLDEN_SHIFT, RANKS, on_ranks

import newtori
from newtori import InputError
from newtori.equations import sparsity
from newtori.equations.forms import map_equation
from newtori.systems import ForcedMap, Map

D = 60
NEIGHBOURS = sparse.diags([0.2, 0.3, 0.2], [-1, 0, 1], (D, D), format="csr")


def ring(x, theta):
    return NEIGHBOURS @ np.sin(x) + np.linspace(0, 0.3, D)[:, None] * np.cos(theta[0])


def real_ring(x, theta):
    return ring(x.astype(float), theta)


def tangent(x, v, theta):
    return NEIGHBOURS @ (np.cos(x) * v)


def jacobian(x, theta):
    return NEIGHBOURS.toarray()[..., None] * np.cos(x)


def solved(function=ring, **options):
    return newtori.solve(ForcedMap(function, D, frequencies=GOLDEN_SHIFT, **options), mean=np.zeros(D))


def test_every_way_of_applying_j_gives_the_same_circle_in_the_same_steps():
    plain = solved()
    others = (
        solved(real_ring),
        solved(real_ring, tangent=tangent, sparsity=lambda: NEIGHBOURS),
        solved(jacobian=jacobian),
    )
    for torus in others:
        assert abs(torus.points - plain.points).max() < 1e-9
        assert torus.newton_steps == plain.newton_steps


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tangent": lambda x, v, theta: NEIGHBOURS @ (np.cos(x) * v) + 1e-4 * v[::-1]}, "is not the tangent"),
        ({"tangent": lambda x, theta: x}, r"\(x, v, theta"),
        ({"sparsity": lambda: sparse.identity(D)}, r"is not the pattern \(system.sparsity\)"),
        ({"sparsity": lambda: sparse.identity(D - 1)}, r"shape \(60, 60\)"),
    ],
)
def test_a_wrong_tangent_or_pattern_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        solved(**options)


@settings(max_examples=10)
@given(st.integers(300, 6000), st.integers(1, 12), st.booleans())
def test_probing_finds_any_sparse_pattern_and_its_mean(d, count, has_full_column):
    random = np.random.default_rng(d)
    columns = random.integers(d, size=(d, count)) * (np.arange(count) > 0 if has_full_column else 1)
    matrix = sparse.csr_matrix(
        (random.uniform(0.1, 1, d * count), (np.arange(d).repeat(count), columns.ravel())), (d, d)
    )
    x, theta = random.uniform(-1, 1, (d, 3)), np.empty((0, 3))
    mean = sparsity.mean(map_equation(Map(lambda x: matrix @ np.sin(x), d).model), x, theta)
    assert abs(mean - matrix @ sparse.diags(np.cos(x).mean(axis=1))).max() < 1e-13


def test_a_weak_coupling_of_all_to_all_leaves_the_strong_entries_to_be_found():
    d = 5000
    x = np.random.default_rng(0).uniform(-1, 1, (d, 2))
    mean = sparsity.mean(
        map_equation(Map(lambda x: np.roll(x, 7, axis=0) + 0.1 * x.mean(axis=0), d).model), x, np.empty((0, 2))
    )
    assert abs(mean - sparse.eye(d, k=-7) - sparse.eye(d, k=d - 7)).max() < 0.01


def spread_circle(folder):
    def image(x):  # a circle of radius 1 that drives a line of followers
        gain = (x[0] ** 2 + x[1] ** 2) ** -0.25
        turned = gain * (np.cos(1) * x[0] - np.sin(1) * x[1]), gain * (np.sin(1) * x[0] + np.cos(1) * x[1])
        return np.vstack([*turned, x[2:] / 3 + np.sin(x[1:-1]) / 2])

    system = Map(image, 200)
    torus = newtori.solve(system, start=np.eye(200)[0])
    torus.save(f"{folder}/circle.h5")
    again = newtori.load(f"{folder}/circle.h5", system=system)
    shares = torus._state.layout.team.allgather(again._state.coefficients.shape[-1] / (torus.grid[0] // 2 + 1))
    return torus.shift[0], again.verify(), max(shares), again.stability(1).exponents[0]


@pytest.mark.parametrize("ranks", RANKS)
def test_the_circle_of_a_large_map_is_shared_by_the_ranks(ranks, tmp_path):
    shift, error, share, exponent = on_ranks(ranks, spread_circle, str(tmp_path))
    assert (shift, error) == pytest.approx([1, 0], abs=1e-10)
    assert share < 1 / ranks + 0.05
    assert exponent < -0.1


def test_a_system_too_large_for_the_memory_is_refused_at_once():
    with pytest.raises(InputError, match="GB of memory"):
        newtori.solve(ForcedMap(lambda x, theta: x / 2, 10**6, frequencies=[1, 2**0.5]), mean=np.zeros(10**6), grid=256)
