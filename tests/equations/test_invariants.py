"""Conserved quantities: linear ones are found, and others are named."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import newtori
from newtori.cli.report import summary
from newtori.equations import null_space
from newtori.systems import Flow, ForcedFlow, ForcedMap

FREQUENCIES = [1, 2**0.5]


def channels(t, x, theta, drive=0.3):
    """Cells with an open, a closed and a blocked share. Each cell keeps its own total, and feels its neighbour."""
    opened, closed, blocked = np.split(x, 3)
    opening = (1 + drive * np.cos(theta).sum(axis=0) + np.roll(opened, 1, axis=0) / 2) * closed - opened
    blocking = opened**2 - blocked
    return np.concatenate([opening - blocking, -opening, blocking])


@pytest.mark.parametrize(("cells", "guess"), [(1, "start"), (1, "mean"), (12, "start"), (120, "mean")])
def test_linear_invariants_are_held_however_many_there_are(cells, guess, tmp_path):
    totals = np.linspace(1, 2, cells)
    system = ForcedFlow(channels, 3 * cells, frequencies=FREQUENCIES, parameters={"drive": 0.1})
    first = newtori.solve(
        system, whole=True, tolerance=1e-8, **{guess: np.concatenate([0 * totals, totals, 0 * totals])}
    )
    assert f"{cells} linear invariant(s) held" in summary(first)["closure"]
    first.save(tmp_path / "first.h5")
    *_, last = newtori.continuation(newtori.load(tmp_path / "first.h5", system=system), "drive", to=0.2, max_step=0.1)
    for torus in first, last:
        assert abs(torus.points.reshape(3, cells, -1).sum(axis=0) - totals[:, None]).max() < 1e-8
    assert cells > 12 or last.stability(1).type == "attracting"


def test_the_mean_of_a_spectral_field_is_held():
    k = np.arange(17)[:, None]

    def burgers(t, u, theta):
        x = 2 * np.pi * np.arange(32)[:, None] / 32
        modes = -(k**2) * np.fft.rfft(u, axis=0) - 0.5j * k * np.fft.rfft(u * u, axis=0)
        return np.fft.irfft(modes, axis=0) + np.sin(x) * np.cos(theta[0]) + np.cos(x) * np.cos(theta[1])

    torus = newtori.solve(ForcedFlow(burgers, 32, frequencies=FREQUENCIES), whole=True, mean=np.full(32, 0.4))
    assert abs(torus.points.mean(axis=0) - 0.4).max() < 1e-10


def test_a_map_keeps_a_weighted_total_in_mixed_units():
    def migration(x, theta):
        flux = (0.3 + 0.1 * np.cos(theta[0])) * x[0] - 200 * x[1] * np.exp(-x[0])
        return x[0] - flux, x[1] + flux / 1000

    x = newtori.solve(ForcedMap(migration, 2, frequencies=1), mean=[1, 0.001]).points
    assert abs(x[0] + 1000 * x[1] - 2).max() < 1e-9


@pytest.mark.parametrize("leak", [0.0, 1e-3])
def test_a_total_that_another_parameter_would_let_leak_is_not_taken_for_conserved(leak):
    def tank(t, x, theta, leak):
        flux = (2 + np.cos(theta).sum(axis=0) / 2) * x[0] - x[1]
        return -flux + leak * (1 - x.sum(axis=0)), flux

    system = ForcedFlow(tank, 2, frequencies=FREQUENCIES, parameters={"leak": leak})
    total = newtori.solve(system, whole=True, mean=[1, 2]).points.sum(axis=0)
    assert abs(total - (1 if leak else 3)).max() < 1e-7


def spin(t, m, theta, drive=0.2):
    """The Landau–Lifshitz equation keeps the length of m."""
    torque = np.cross(m, np.array([drive * np.cos(theta[0]), drive * np.cos(theta[1]), 1 + 0 * theta[0]]), axis=0)
    return -torque - np.cross(m, torque, axis=0) / 2


def length(m):
    return (m * m).sum(axis=0)


def test_a_named_invariant_is_held_along_a_family_and_may_vary():
    system = ForcedFlow(spin, 3, frequencies=[2, 5**0.5], invariants=[length], parameters={"drive": 0.1})
    first = newtori.solve(system, whole=True, mean=[0, 0, 2])
    *_, driven = newtori.continuation(first, "drive", to=0.3, max_step=0.1)
    *_, longer = newtori.continuation(first, "invariants[0]", to=4.4, max_step=0.2)
    assert abs(length(driven.points) - 4).max() < 1e-9 and abs(length(longer.points) - 4.4).max() < 1e-9
    assert driven.stability().type == "attracting"


def test_an_invariant_that_is_not_named_is_reported_and_the_torus_passes_through_the_start():
    torus = newtori.solve(ForcedFlow(spin, 3, frequencies=[2, 5**0.5]), whole=True, start=[0, 0, 2])
    assert "not held" in summary(torus)["note"] and "system.invariants" in summary(torus)["note"]
    assert abs(length(torus.points) - 4).max() < 1e-6


def test_a_function_that_is_not_conserved_is_refused_by_name():
    def height(m):
        return m[2]

    with pytest.raises(newtori.InputError, match=r"height \(system\.invariants\) is not conserved"):
        newtori.solve(ForcedFlow(spin, 3, frequencies=[2, 5**0.5], invariants=[height]), whole=True, mean=[0, 0, 1])


def test_two_named_invariants_pick_the_orbit_of_a_rigid_body():
    from scipy.special import ellipk

    def body(t, w):  # its orbit through (0, 1, 1) is (sn, cn, dn) with the parameter 0.51
        return w[1] * w[2], -w[0] * w[2], -0.51 * w[0] * w[1]

    invariants = [lambda w: w[0] ** 2 + w[1] ** 2, lambda w: 0.51 * w[0] ** 2 + w[2] ** 2]
    for named in invariants, ():
        orbit = newtori.solve(Flow(body, 3, invariants=named), dimension=1, start=[0, 1, 1])
        assert abs(2 * np.pi / orbit.frequencies[0] - 4 * ellipk(0.51)) < 1e-8


@given(st.integers(0, 10**6), st.integers(3, 40), st.integers(0, 2))
def test_the_left_null_space_has_its_known_dimension(seed, d, count):
    random = np.random.default_rng(seed)
    rows = random.standard_normal((d, d - count)) @ random.standard_normal((d - count, d)) * 1e14
    for found in null_space.of_dense(rows), null_space.of_sparse(sparse.csr_matrix(rows)).toarray():
        assert found.shape[1] == count and abs(found.T @ rows).max(initial=0) < 1e5 * abs(found).max(initial=1)
