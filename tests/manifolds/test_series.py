"""The series of manifolds, against other integrators and against manifolds that are known in closed form."""

import runpy

import numpy as np
import pytest
from batches import batched
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import EXAMPLES, GOLDEN_SHIFT, RANKS, ROOT, everyday

import newtori
from newtori import NoTorus, solve
from newtori.models import three_body
from newtori.systems import CoupledStandardMaps, Flow, ForcedFlow, ForcedMap, StandardMap

MODELS = everyday()


def worst(manifold, image, count=6):
    """The largest error at random angles, where σ or its image is at the radius."""
    torus, growth = manifold.torus, manifold.multiplier
    s = np.random.default_rng(1).uniform(0, 2 * np.pi, (len(torus.grid), count))
    sigma = manifold.radius / max(abs(growth), 1) * np.resize([1, -1, 0.6], count)
    return abs(image(manifold(s, sigma), s) - manifold(s + torus.shift[:, None], growth * sigma)).max()


def described(torus, image):
    alone, found = torus.manifolds(1), torus.manifolds(10)
    return {
        name: [each.order, worst(each, image) / each.error, each.error, each.radius / alone[name].radius]
        for name, each in found.items()
    }


def obstructed():
    """The radii of a saddle with a small spot at u = 0.5 and a wall at v = 0.3, which few ranks' samples meet."""

    def image(x, theta):
        spot = 1e-4 * np.exp(200 * (np.cos(theta[0] - 4) - 1) - (30 * x[0] - 15) ** 2)
        return 2 * x[0] + np.sqrt(0.6 + 0.3 * np.cos(theta[0]) - x[1]) * 0, x[1] / 3 + spot

    found = solve(ForcedMap(image, 2, frequencies=GOLDEN_SHIFT), mean=[0, 0], grid=[8]).manifolds(2)
    return found["unstable"].radius / 2, found["stable"].radius


def three_tori():
    def kicked(x, s):
        p = x[2:] + np.array([[0.1], [0.15]]) * np.sin(x[:2]) + 0.005 * np.sin(x[0] + x[1])
        return np.vstack([x[:2] + p, p])

    def swung(x, s):
        def field(t, y, phase):
            return pendulum(t, y, np.array([t, phase + 2**0.5 * t]), 0.8, 0.01)

        options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
        return np.array(
            [solve_ivp(field, (0, 2 * np.pi), y, args=at, **options).y[:, -1] for y, at in zip(x.T, s.T, strict=True)]
        ).T

    def returned(x, s):
        def crossing(t, y, mu):
            return y[1] if t > 1 else 1

        crossing.direction, crossing.terminal = 1, True
        options = {"events": crossing, "args": (halo.parameters["mu"],), "rtol": 3e-14, "atol": 1e-15}
        return np.array(
            [solve_ivp(three_body.three_body, (0, 4), y, "DOP853", **options).y_events[0][0] for y in x.T]
        ).T

    mean = [0, np.pi, GOLDEN_SHIFT, GOLDEN_SHIFT]
    circle = solve(CoupledStandardMaps([0.1, 0.15], 0.005), shift=GOLDEN_SHIFT, winding=[1, 1, 0, 0], mean=mean)
    pendulum = runpy.run_path(str(EXAMPLES / "quasiperiodic_pendulum.py"))["field"]
    parameters = {"gravity": 0.8, "force": 0.01}
    upright = solve(ForcedFlow(pendulum, 2, frequencies=[1, 2**0.5], parameters=parameters), mean=[np.pi, 0])
    halo = newtori.load(ROOT / "tests/data/released/quasi_halo.h5")
    return {
        "circle": described(circle, kicked),
        "pendulum": described(upright, swung),
        "halo": described(halo, returned),
        "obstructed": obstructed(),
    }


three = batched(three_tori)


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize("name", ["unstable", "stable"])
@pytest.mark.parametrize("torus", ["circle", "pendulum", "halo"])
def test_another_integrator_finds_the_series_invariant_to_its_stated_error(torus, name, ranks):
    order, share, error, gain = three(ranks)[torus][name]
    assert order >= 9 and share <= 1 and error <= 1e-9
    assert gain > (700 if (torus, name) == ("pendulum", "unstable") else 1000)


@pytest.mark.parametrize("ranks", RANKS)
def test_all_ranks_end_a_series_before_an_obstacle(ranks):
    spot, wall = three(ranks)["obstructed"]
    assert 0.3 < spot < 0.4 and 0.2 < wall < 0.3


def bent(unstable, stable, one_sided):
    """A linear saddle, seen through (u, v) → (u, v + c(θ) u² + u⁴), in a frame that may make half a turn with θ."""

    def frame(theta):
        return one_sided * theta / (4 * np.pi)

    def image(x, theta):
        u, v = MODELS.rotated(x[0], x[1], frame(theta[0]))
        v = v - curve(u, theta[0])
        u, ahead = unstable * u, theta[0] + GOLDEN_SHIFT
        return MODELS.rotated(u, stable * v + curve(u, ahead), -frame(ahead))

    def curve(u, theta):
        return (1 + 0.3 * np.cos(theta)) * u ** (2 + one_sided) + u ** (4 + one_sided)

    return image, frame, curve


@settings(max_examples=8)
@given(st.floats(1.2, 30), st.floats(0.05, 0.8), st.sampled_from([1, -1]), st.booleans())
def test_a_bent_saddle_has_its_own_curve_for_a_manifold(unstable, stable, sign, one_sided):
    image, frame, curve = bent(sign * unstable, stable, one_sided)
    found = solve(ForcedMap(image, 2, frequencies=GOLDEN_SHIFT), mean=[0, 0]).manifolds(6)
    manifold, s = found["unstable"], np.linspace(0, 12, 9)
    assert abs(manifold.multiplier) == pytest.approx(unstable) and abs(found["stable"].multiplier) == pytest.approx(
        stable
    )
    assert manifold.one_sided == (one_sided,) and (one_sided or manifold.multiplier * sign > 0)
    u, v = MODELS.rotated(*manifold(s, 0.3), frame(s))
    assert abs(u) == pytest.approx(0.3, abs=1e-8) and v == pytest.approx(curve(u, s), abs=1e-8)
    assert worst(manifold, lambda x, s: np.array(image(x, s))) <= manifold.error


def test_the_separatrix_of_a_pendulum_has_its_taylor_series():
    torus = solve(Flow(lambda t, x: (x[1], np.sin(x[0])), 2), dimension=0, periodic=[0.1, 0], tolerance=1e-15)
    manifold = torus.manifolds(9)["unstable"]
    exact = [0 if k % 2 == 0 else 4 * (-1) ** (k // 2) / k / 32 ** (k / 2) for k in range(10)]
    assert manifold.rate == pytest.approx(1, abs=1e-12)
    assert manifold.coefficients[:, 0] == pytest.approx(exact, rel=1e-8, abs=1e-14)


def rod(t, u, theta, real=lambda u: u):
    slope = np.diff(u, axis=0, prepend=0, append=0) * 81
    return (
        np.diff(slope, axis=0) * 81 / 10
        + 1.6 * u
        + real(u) ** 2
        - u**3
        + 0.1 * np.cos(theta[0])
        + 0.1 * np.cos(theta[1])
    )


def large():
    found = []
    for field in (lambda t, u, theta: rod(t, u, theta), lambda t, u, theta: rod(t, u, theta, np.real)):
        torus = solve(ForcedFlow(field, 80, frequencies=[1.7, 2**0.5 * 2]), whole=True, mean=np.zeros(80))
        (name, manifold), *others = torus.manifolds(6).items()
        s, nu, sigma = np.array([0.4, 2.0]), torus.frequencies, manifold.radius * np.exp(-manifold.rate / 2)
        orbit = solve_ivp(
            lambda t, u, s=s, nu=nu: rod(t, u, s + nu * t),
            (0, 0.5),
            manifold(s, sigma),
            "DOP853",
            rtol=1e-12,
            atol=1e-13,
        )
        miss = abs(orbit.y[:, -1] - manifold(s + nu / 2, manifold.radius)).max()
        found.append([name, len(others), manifold.order, manifold.radius, miss / manifold.error, manifold.note])
    return found


rods = batched(large)


@pytest.mark.parametrize("ranks", RANKS)
def test_a_large_whole_torus_has_its_unstable_manifold_with_or_without_complex_numbers(ranks):
    analytic, real = rods(ranks)
    assert analytic[:3] == real[:3] == ["unstable", 0, 6]
    assert analytic[4] < 1 and real[4] < 1
    assert real[3] == pytest.approx(analytic[3], rel=0.1) and analytic[3] > 0.05
    assert not analytic[5] and "not analytic" in real[5]


def test_a_kink_gives_the_lower_order_that_holds():
    def image(x, theta):
        return 2 * x[0], 0.3 * x[1] + x[0] ** 2 * np.cos(theta[0]) + abs(x[0]) ** 3

    manifold = solve(ForcedMap(image, 2, frequencies=GOLDEN_SHIFT), mean=[0, 0]).manifolds()["unstable"]
    assert "not analytic" in manifold.note and manifold.radius < 0.01
    assert worst(manifold, lambda x, s: np.array(image(x, s)), 60) <= manifold.error <= 1e-9


def test_a_resonance_ends_the_series():
    def image(x, theta):
        c, s = np.cos(1 + 1e-6), np.sin(1 + 1e-6)
        return 2 * x[0], 8 * (c * x[1] - s * x[2]) + x[0] ** 3 * np.cos(theta[0]), 8 * (s * x[1] + c * x[2])

    manifold = solve(ForcedMap(image, 3, frequencies=1.0), mean=[0, 0, 0]).manifolds()["unstable"]
    assert manifold.order == 2 and "resonance" in manifold.note


def test_a_torus_with_no_real_direction_says_so():
    with pytest.raises(NoTorus, match="no unstable direction"):
        solve(StandardMap(0.5), rotation=newtori.GOLDEN).manifolds()
    with pytest.raises(NoTorus, match="complex pairs"):
        solve(
            ForcedMap(MODELS.delayed, 2, frequencies=GOLDEN_SHIFT, parameters={"a": 1.9}), mean=[0.5, 0.5]
        ).manifolds()
