"""Lyapunov exponents against exact values, and the type that they give."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import GOLDEN_SHIFT, RANKS, on_ranks

import newtori
from newtori.spectrum import multipliers
from newtori.spectrum.stability import analyse
from newtori.systems import Flow, ForcedMap
from newtori.verdict.spectrum import Estimate, Evidence, classify


def stability(function, d, count=8):
    return newtori.solve(ForcedMap(function, d, frequencies=GOLDEN_SHIFT), mean=np.zeros(d)).stability(count)


def herman():
    """A rotation times diag(2, 1/2) has no continuous bundles, and the exponents ±log((2 + 1/2)/2)."""

    def image(x, theta):
        c, s = np.cos(theta[0]), np.sin(theta[0])
        return 2 * c * x[0] - s * x[1] / 2, 2 * s * x[0] + c * x[1] / 2, 0.9 * x[2] + c

    found = stability(image, 3)
    return found.type, found.exponents.tolist()


@pytest.mark.parametrize("ranks", RANKS)
def test_a_direction_without_a_bundle_still_makes_the_torus_unstable(ranks):
    kind, exponents = on_ranks(ranks, herman)
    assert kind == "hyperbolic"
    assert exponents == pytest.approx(np.log([1.25, 0.9, 0.8]), abs=2e-4)


@pytest.mark.parametrize("missed", range(4))
def test_along_a_family_an_exponent_that_the_bundles_pass_over_is_found(missed, monkeypatch):
    rates = np.array([0.01, -0.01, -1.5, -2, -2.5, -3, -3.5, -4, -4.5])

    def field(t, x):
        return [GOLDEN_SHIFT + 0 * x[0], *((rates[:, None] + 0.3 * np.cos(x[0])) * x[1:] + np.sin(x[0]))]

    def all_but_one(dynamics, count, solvers, floquet=multipliers.floquet):
        return [each for index, each in enumerate(floquet(dynamics, count + 1, solvers)) if index != missed]

    torus = newtori.solve(Flow(field, 10, period=1, angles=[0]), shift=GOLDEN_SHIFT, free="shift", mean=[0] * 10)
    monkeypatch.setattr(multipliers, "floquet", all_but_one)
    found = analyse(torus._ready, 3, torus._solvers, None, is_rough=True)
    assert found.type == "hyperbolic"
    assert found.exponents == pytest.approx(rates[:3], rel=1e-3)


def test_a_jacobian_that_is_sharper_than_its_torus_is_resolved():
    found = stability(lambda x, theta: x * 0.12 / (1.005 - np.cos(theta[0])), 1)
    assert found.exponents == pytest.approx([np.log(0.24 / (1.005 + (1.005**2 - 1) ** 0.5))], abs=1e-7)


def test_the_type_takes_in_directions_beyond_the_count():
    found = stability(lambda x, theta: [[4], [3], [2], [1.5], [0.5]] * x + np.cos(theta[0]), 5, count=1)
    assert (found.type, found.exponents.tolist()) == ("hyperbolic", [pytest.approx(np.log(4))])


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_a_triangular_cocycle_in_a_turning_frame_has_the_means_of_its_diagonal(seed):
    random = np.random.default_rng(seed)
    rates, swing, turns = (
        np.array([random.uniform(0.1, 1), -random.uniform(0.1, 1)]),
        random.uniform(0, 1),
        random.integers(3),
    )

    def turned(x, angle):
        return np.cos(angle) * x[0] - np.sin(angle) * x[1], np.sin(angle) * x[0] + np.cos(angle) * x[1]

    def image(x, theta):
        u, v = turned(x, -turns * theta[0])
        u, v = np.exp(rates[0] + swing * np.cos(theta[0])) * u + np.sin(theta[0]) * v, np.exp(rates[1]) * v
        return turned((u, v), turns * (theta[0] + GOLDEN_SHIFT))

    found = stability(image, 2)
    assert found.type == "hyperbolic"
    assert found.exponents == pytest.approx(rates, abs=1e-7)


@pytest.mark.parametrize(
    ("values", "uncertainties", "kind"),
    [
        ([-1e-3, -1], [1e-3, 0], "undetermined"),
        ([1, 1e-3], [0, 1e-3], "unstable"),
        ([1e-9, -1e-9], [1e-9, 1e-9], "elliptic"),
        ([1e-5, -1], [1e-9, 0], "hyperbolic"),
        ([0, -1], [0, 0], "partially hyperbolic"),
    ],
)
def test_an_exponent_has_a_sign_only_beyond_its_uncertainty(values, uncertainties, kind):
    assert classify(Evidence(Estimate(np.array(values), np.array(uncertainties)), 2), 1.0) == kind


@pytest.mark.parametrize("n", [100, 2200])
def test_a_fast_flutter_makes_a_large_torus_unstable(n):
    def field(t, x):
        rod, (a, b) = x[:-2], x[-2:]
        heat = np.diff(rod, 2, axis=0, prepend=0, append=0) * n**2 / 10 + np.cos(t)
        return np.vstack([heat, 0.05 * a - 70 * b + rod[n // 2], 70 * a + 0.05 * b])

    found = newtori.solve(Flow(field, n, period=2 * np.pi), whole=True, mean=np.zeros(n)).stability(3)
    assert found.type == "hyperbolic" and found.exponents[:2] == pytest.approx([0.05, 0.05], abs=1e-5)


def test_waves_that_all_decay_alike_have_that_exponent():
    n = 150

    def field(t, x):
        q, p, slow = x[:n], x[n:-1], x[-1]
        force = 4 * np.diff(q, 2, axis=0, prepend=0, append=0) - q - 0.4 * p + np.cos(t)
        return np.vstack([p, force, (0.3 * np.cos(t) - 0.05) * slow + q[0]])

    torus = newtori.solve(Flow(field, 2 * n + 1, period=2 * np.pi), whole=True, mean=np.zeros(2 * n + 1))
    found = torus.stability(4)
    assert found.type == "attracting"
    assert found.exponents[0] == pytest.approx(-0.05, abs=1e-5)
    assert found.exponents[1:] == pytest.approx(-0.2, abs=1e-5)  # half the damping
