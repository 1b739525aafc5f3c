"""Tori that drift along continuous symmetries, and complex states."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import EXAMPLES, ROOT

import newtori
from newtori.systems import Flow, ForcedFlow, KuramotoSivashinsky, Map

CODES = runpy.run_path(str(ROOT / "tests" / "data" / "codes.py"))
LASER = Flow(CODES["laser"], 2, complex=True, symmetries=[CODES["phase"]], parameters={"mu": 0.55})


def assert_is_lasers_torus(torus):
    """The carrier turns at 1.125 and the side band at 2.3, so the frame may follow either."""
    (drift,), (frequency,) = torus.drifts, torus.frequencies
    assert min(abs(drift - 1.125), abs(drift - 2.3)) < 1e-9 and abs(abs(frequency) - 1.175) < 1e-9
    assert abs(abs(torus.points) - [[1], [0.5]]).max() < 1e-9


def test_an_orbit_gives_the_drift_and_the_neutral_exponents_are_left_out():
    assert_is_lasers_torus(torus := newtori.solve(LASER, start=[0.5j, 0.1]))
    found = torus.stability()
    assert found.type == "attracting" and (abs(found.exponents - [-0.5, -2]) <= found.exponent_errors).all()
    with pytest.raises(newtori.InputError, match=r"system\.symmetries"):
        torus.manifolds()


@pytest.mark.parametrize("drift", [1.125, 2.3])
def test_a_rough_drift_picks_the_frame(drift):
    run = solve_ivp(CODES["laser"], (0, 150), [0.5j, 0.1], args=(0.55,), rtol=1e-6)
    for guess in {"start": [1, 0.4]}, {"series": (run.t, run.y)}, {"periodic": [1, 0.5], "period": 5.3, "dimension": 1}:
        assert_is_lasers_torus(torus := newtori.solve(LASER, drifts=[drift + 0.01], **guess))
        assert abs(torus.drifts[0] - drift) < 1e-9


def test_an_orbit_that_only_drifts_gives_a_relative_equilibrium():
    wave = newtori.solve(LASER.with_parameters({"mu": -0.2}), start=[0.5j, 0.1])
    assert wave.grid == () and abs(wave.drifts[0] - 1) < 1e-10
    assert np.allclose(wave.stability().exponents, [-0.5, -0.5, -2], 0, 1e-8)


def test_a_forced_torus_drifts_along_a_translation():
    def cart(t, x, theta):  # nothing depends on its place, and its mean speed is 0.7 + ⟨u²⟩
        return 0.7 + x[1] ** 2, np.cos(theta[0]) + np.cos(theta[1]) - x[1]

    system = ForcedFlow(cart, 2, frequencies=[1, 2**0.5], symmetries=[lambda x: (1, 0)])
    for guess in {"mean": [0, 0]}, {"start": [3, 0]}:
        assert abs(newtori.solve(system, **guess).drifts[0] - (0.7 + 1 / 4 + 1 / 6)) < 1e-9


def test_a_nonlinear_generator_serves_with_a_rough_drift():
    def bent(function):  # in the coordinates (x, y + x²/3)
        def result(z):
            u, v = function(np.array([z[0], z[1] - z[0] ** 2 / 3]))
            return u, v + 2 * z[0] * u / 3

        return result

    turning = bent(lambda x: (-x[1], x[0]))
    field = bent(lambda x: (1 - (x * x).sum(axis=0)) * x + 0.8 * np.array([-x[1], x[0]]))
    wave = newtori.solve(Flow(lambda t, z: field(z), 2, symmetries=[turning]), dimension=0, periodic=[0.9, 0.4])
    assert abs(wave.drifts[0] - 0.8) < 1e-9 and abs(wave.stability().exponents[0] + 2) < 1e-7


@pytest.mark.parametrize(
    ("generators", "words"),
    [
        ([lambda a: a], "no symmetry"),
        ([lambda a: 1j * a + 1e-3 * a], "no symmetry"),
        ([lambda a: 0 * a], "zero"),
        ([lambda a: 1j * a, lambda a: 2j * a], "not independent"),
        ([lambda a: 1j * a[:1]], "rows"),
        (["phase"], "list of functions"),
    ],
)
def test_a_wrong_generator_is_refused(generators, words):
    with pytest.raises(newtori.InputError, match=words):
        system = Flow(CODES["laser"], 2, complex=True, symmetries=generators, parameters={"mu": 0.55})
        newtori.solve(system, start=[1, 0.4])


def test_generators_that_do_not_commute_are_refused():
    def about_x(x):
        return 0 * x[0], -x[2], x[1]

    def about_z(x):
        return -x[1], x[0], 0 * x[0]

    system = Flow(lambda t, x: x * (1 - (x * x).sum(axis=0)), 3, symmetries=[about_x, about_z])
    with pytest.raises(newtori.InputError, match=r"about_x and about_z .* do not commute"):
        newtori.solve(system, dimension=0, periodic=[0.5, 0.5, 0.7])


def spiral(z):  # not analytic. Its circle has the radius 1, and turns by 1.1
    return z * np.exp(1.1j) * 2 / (1 + abs(z))


@pytest.mark.parametrize("form", ["array", "npy", "numpy text", "matlab text", "parts"])
def test_a_complex_orbit_is_read_in_any_form(form, tmp_path):
    z = np.exp(1.1j * np.arange(200))[:, None] * [1, 2j]
    orbit = z if form == "array" else tmp_path / ("orbit.npy" if form == "npy" else "orbit.txt")
    if form == "matlab text":
        orbit.write_text("a, b\n" + "".join(f"{a.real:f} + {a.imag:f}i, {b:f}\n".replace("+ -", "- ") for a, b in z))
    elif form != "array":
        (np.save if form == "npy" else np.savetxt)(orbit, np.hstack([z.real, z.imag]) if form == "parts" else z)
    circle = newtori.solve(Map(lambda z: (spiral(z[0]), 2j * spiral(z[0])), 2, complex=True), orbit=orbit)
    assert abs(circle.shift[0] - 1.1) < 1e-9 and abs(abs(circle.points) - [[1], [2]]).max() < 1e-9
    assert abs(circle(0.3 + circle.shift[0])[0] - spiral(circle(0.3)[0])) < 1e-9


def test_a_real_system_refuses_a_complex_guess():
    with pytest.raises(newtori.InputError, match=r"guess\.orbit is complex"):
        newtori.solve(Map(lambda x: x / 2, 1), orbit=np.exp(1j * np.arange(100)))


def test_kuramoto_sivashinsky_on_the_ring_has_the_published_orbit(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    torus = runpy.run_path(str(EXAMPLES / "kuramoto_drifting.py"))["orbit"]()
    period = 2 * np.pi / torus.frequencies[0]
    assert abs(period - 16.3148056) < 1e-7 and abs(abs(torus.drifts[0]) * period - 2.8633767) < 1e-7
    assert np.allclose(torus.stability(4).exponents, [0.327912, -0.132143, -0.28597, -0.28597], 0, 1e-6)
    torus.save(tmp_path / "ring.h5")
    again = newtori.solve(KuramotoSivashinsky(22, 28, ring=True), torus=tmp_path / "ring.h5")
    assert abs(again.drifts - torus.drifts) < 1e-8 and newtori.load(tmp_path / "ring.h5").verify() < 1e-10


def test_the_standing_wave_of_ginzburg_landau_turns_but_does_not_travel():
    example = runpy.run_path(str(EXAMPLES / "ginzburg_landau.py"))
    torus = example["solved"]()
    assert example["miss"](torus, 5.0) < 1e-8 and abs(torus.drifts[1]) < 1e-9 and len(torus.grid) == 1
