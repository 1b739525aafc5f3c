"""Steps in time as the fine level, for a dye in a current that turns round, so that the mean of J has no advection."""

import numpy as np
import pytest
from batches import batched
from scipy import sparse
from scipy.integrate import solve_ivp
from spectral import my_modes, noise
from support import RANKS

import newtori
from newtori.equations import Border, Closure, Operator, State, Tolerance, forms, sampling
from newtori.equations.residual import Residual
from newtori.grid import Layout, Team, Transform
from newtori.linear.preconditioners import means, sweep
from newtori.linear.preconditioners.base import Experience
from newtori.systems import ForcedFlow

D, FREQUENCIES = 200, np.array([1, newtori.GOLDEN])
PLACES = 2 * np.pi * np.arange(D)[:, None] / D
SOURCE = np.random.default_rng(0).standard_normal((D, 1))
WEIGHTS = 1.5 + np.cos(PLACES)


def dye(t, u, theta):
    current, ahead, behind = 2 * np.cos(theta[0]) + np.cos(theta[1] + PLACES), np.roll(u, -1, 0), np.roll(u, 1, 0)
    return current * (behind - ahead) + 0.02 * (ahead + behind - 2 * u) - 0.15 * u + SOURCE * np.cos(theta[1])


def operator_of(has_mass):
    """The equation is linear, so a flat torus will do."""
    field = (lambda t, u, theta: WEIGHTS * dye(t, u, theta)) if has_mass else dye
    system = ForcedFlow(field, D, frequencies=FREQUENCIES, mass=sparse.diags(WEIGHTS[:, 0]) if has_mass else None)
    layout = Layout(Team.of().spreading(True), [32, 32])
    state = State(forms.flow_equation(system.model), layout, layout.zeros(D), np.zeros((D, 2), int), FREQUENCIES, {})
    transform = (state := sampling.calibrated(state, Tolerance())).transform()
    return Closure().linearize(Residual(state, transform), transform)[0]


def measure():
    plain, with_mass = operator_of(False), operator_of(True)
    return {"plain": left_over(plain), "mass": left_over(with_mass), "bundle": left_over(of_bundle(with_mass))}


def of_bundle(operator):
    """For complex vectors that grow and turn, as real pairs."""
    layout, left_side = operator.layout, operator.left_side
    jacobian = left_side.shifted_jacobian(operator.jacobian, 0.05 + 0.3j, True)
    border = Border(layout, 2 * D, [], [], np.empty((0, 0)))
    return Operator(Transform(layout, 2 * D), jacobian, left_side.for_pairs(), operator.shift, border, operator.state)


def left_over(operator):
    """The share of a smooth right-hand side that one application leaves: of a sweep, and of the mean of J."""
    layout, d = operator.layout, operator.dimension
    right, mean = my_modes(layout, noise(layout, d, 1, [3, 3])), means.of(operator.state, Experience())
    shares = []
    for level in (sweep.Sweep(operator, mean.implicit), mean.fine_level(operator, *np.empty((2, d, 0)), 3)):
        level.add_solution(right, solution := np.zeros_like(right))
        operator.apply_to(solution, np.empty(0), image := np.empty_like(right))
        shares.append(layout.norm(image - right) / layout.norm(right))
    return shares


measured = batched(measure)


def test_auto_takes_it_and_finds_the_orbit_of_another_integrator(caplog):
    with caplog.at_level("DEBUG", "newtori"):
        torus = newtori.solve(ForcedFlow(dye, D, frequencies=FREQUENCIES), whole=True, mean=np.zeros(D), tolerance=1e-4)
    assert "a sweep of" in caplog.text and max(row.iterations for row in torus.history[2:]) < 15
    orbit = solve_ivp(
        lambda t, u: dye(t, u[:, None], FREQUENCIES * t)[:, 0], (0, 110), np.zeros(D), rtol=1e-8, atol=1e-8
    )
    assert abs(orbit.y[:, -1] - torus(110 * FREQUENCIES)).max() < 1e-4


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("kind", ["plain", "mass", "bundle"])
def test_it_inverts_the_operator_where_the_mean_does_not(ranks, kind):
    by_sweep, by_mean = measured(ranks)[kind]
    assert by_sweep < 0.3 and by_mean > 1
