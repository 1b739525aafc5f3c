"""What an orbit tells: its shift and winding, or why it lies on no torus."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import GOLDEN_SHIFT

from newtori import NoTorus, solve
from newtori.equations.forms import map_equation
from newtori.guesses.orbit import analyse
from newtori.systems import CoupledStandardMaps, ForcedMap, Map, StandardMap

TURN = 2 * np.pi
IRRATIONAL = [TURN * (n**0.5 % 1) for n in (2, 3, 5, 6, 7, 10, 11, 13)]
COUNTS = np.arange(1000)


def standard(x, K=0.5):
    p = x[1] + K * np.sin(x[0])
    return x[0] + p, p


def logistic(x, a=2.1):
    return x[1], a * x[1] * (1 - x[0])


def bent(x, bend=5.0):
    """The unit circle attracts and turns by 1.1, in coordinates that bend it into a horseshoe."""
    u, v = x[0], x[1] - bend * x[0] ** 2
    gain, angle = 1.2 - 0.2 * (u * u + v * v), 1 + 0.1 * (u * u + v * v)
    u, v = gain * (u * np.cos(angle) - v * np.sin(angle)), gain * (u * np.sin(angle) + v * np.cos(angle))
    return u, v + bend * u * u


def iterate(function, x, count, **parameters):
    return np.array([x := function(x, **parameters) for _ in range(count)])


def miss(torus, image):
    s = np.random.default_rng(0).uniform(0, TURN, (len(torus.shift), 200))
    return abs((np.array(image(torus(s))) - torus(s + torus.shift[:, None]) + np.pi) % TURN - np.pi).max()


GOLDEN_ORBIT = iterate(standard, [0, TURN * 0.63768704366392], 1000)


@given(st.sampled_from(IRRATIONAL), st.integers(0, 2**16))
def test_any_closed_curve_gives_its_shift_between_0_and_pi(shift, seed):
    random = np.random.default_rng(seed)
    terms = random.standard_normal((3, 4)) + 1j * random.standard_normal((3, 4))  # no harmonic need dominate
    points = (terms @ np.exp(1j * np.outer([1, 2, 3, 4], shift * COUNTS[:400]))).real
    assert analyse(map_equation(Map(lambda x: x, 3).model), points).shift == pytest.approx(
        [min(shift, TURN - shift)], abs=1e-9
    )


@given(st.sampled_from(IRRATIONAL), st.sampled_from([-1, 1]), st.floats(0, 0.9), st.booleans())
def test_a_wound_curve_is_traced_so_that_its_angle_grows(shift, sign, wobble, is_wrapped):
    s = sign * shift * COUNTS[:400]
    angle = s + wobble * np.sin(s)
    fit = analyse(
        map_equation(Map(lambda x: x, 2, angles=[0]).model),
        np.array([angle % TURN if is_wrapped else angle, np.cos(s)]),
    )
    assert fit.winding.tolist() == [[1], [0]]
    assert fit.shift == pytest.approx([sign * shift % TURN], abs=1e-9)


@pytest.mark.parametrize(
    ("table", "slack"),
    [
        (GOLDEN_ORBIT, 1e-12),
        (GOLDEN_ORBIT[:50], 1e-6),
        ((GOLDEN_ORBIT % TURN).round(2), 1e-6),
        (GOLDEN_ORBIT + 0.01 * np.random.default_rng(0).standard_normal((1000, 2)), 2e-5),
    ],
    ids=["exact", "short", "rounded", "noisy"],
)
def test_a_table_of_the_golden_orbit_gives_the_golden_curve(table, slack, caplog):
    torus = solve(StandardMap(0.5), orbit=table)
    assert torus.shift == pytest.approx([GOLDEN_SHIFT], abs=slack)
    assert miss(torus, standard) < 2e-10
    assert not caplog.text


@pytest.mark.parametrize("table", [GOLDEN_ORBIT[::2], GOLDEN_ORBIT[::-1]], ids=["thinned", "reversed"])
def test_a_table_that_is_no_orbit_gets_a_warning(table, caplog):
    solve(StandardMap(0.5), orbit=table)
    assert "not successive iterates" in caplog.text


@pytest.mark.parametrize("count", [200, 1000])
def test_a_transient_in_a_table_is_left_out(count):
    torus = solve(Map(logistic, 2), orbit=iterate(logistic, [0.52, 0.53], count))
    assert miss(torus, logistic) < 2e-10
    assert abs(torus.coefficient(1)[0]) > 0.05


def test_a_negative_rotation_comes_back_modulo_a_turn():
    torus = solve(StandardMap(0.5), start=[0, -TURN * 0.63768704366392])
    assert torus.shift == pytest.approx([TURN - GOLDEN_SHIFT], abs=1e-11)
    assert torus.coefficient(0)[1].real == pytest.approx(-GOLDEN_SHIFT, abs=1e-9)


def test_a_negative_shift_traces_a_closed_curve_backwards():
    torus = solve(Map(logistic, 2, parameters={"a": 2.1}), start=[0.4, 0.3], shift=-0.99, free="a")
    assert torus.shift.tolist() == [-0.99]
    assert miss(torus, lambda x: logistic(x, **torus.parameters)) < 2e-10


@pytest.mark.parametrize("bend", [5.0, 30.0])
def test_a_curve_need_not_be_star_shaped(bend):
    torus = solve(Map(bent, 2, parameters={"bend": bend}), start=[0.5, bend / 4])
    u, v = torus(np.arange(50.0))
    assert torus.shift == pytest.approx([1.1], abs=1e-10)
    assert abs(np.hypot(u, v - bend * u * u) - 1).max() < 1e-9


def test_a_two_torus_without_winding():
    def pair(x):
        return *logistic(x[:2]), *bent(x[2:] + 0.01 * x[:2], 0.5)

    torus = solve(Map(pair, 4), start=[0.4, 0.3, 1, 0.5])
    assert sorted(torus.shift) == pytest.approx([0.98, 1.1], abs=0.01)
    assert miss(torus, pair) < 2e-10


def test_a_two_torus_with_one_angle_takes_that_angle_first():
    def driven(x):
        u, v = bent(x, 0.5)
        return u + 0.02 * np.sin(x[2]), v, x[2] + GOLDEN_SHIFT + 0.1 * x[0]

    torus = solve(Map(driven, 3, angles=[2]), start=[1, 0.5, 0])
    assert torus.winding.tolist() == [[0, 0], [0, 0], [1, 0]]
    assert torus.shift == pytest.approx([GOLDEN_SHIFT, 1.1], abs=1e-3)
    assert miss(torus, driven) < 2e-10


def test_a_symplectic_two_torus_has_the_mean_momenta_of_its_orbit_as_shift():
    def coupled(x):
        p = x[2:] + np.array([0.07, 0.1]) * np.sin(x[:2]) + 0.001 * np.sin(x[0] + x[1])
        return np.concatenate([x[:2] + p, p])

    start = np.array([0, 0, 3.9, 2.3])
    weights = np.hanning(4000) ** 4
    torus = solve(CoupledStandardMaps([0.07, 0.1], 0.001), start=start)
    assert torus.shift == pytest.approx(weights @ iterate(coupled, start, 4000)[:, 2:] / weights.sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("system", "guess", "status", "words"),
    [
        (StandardMap(1.5), {"start": [0.1, 0.1]}, "chaotic", "chaotic"),
        (StandardMap(0.5), {"start": [1e-3, 1e-3]}, "chaotic", "chaotic"),
        (Map(logistic, 2, parameters={"a": 2.27}), {"start": [0.4, 0.3], "iterates": 2000}, "chaotic", "chaotic"),
        (StandardMap(0.9), {"start": [np.pi, np.pi]}, "periodic", "period 2"),
        (Map(logistic, 2, parameters={"a": 2.19}), {"start": [0.4, 0.3]}, "periodic", "period 7"),
        (Map(logistic, 2, parameters={"a": 1.999}), {"start": [0.4, 0.3]}, "periodic", "settles on a fixed point"),
        (Map(logistic, 2, parameters={"a": 2.4}), {"start": [0.4, 0.3]}, "undefined", "guess.start.*logistic"),
        (StandardMap(0.5), {"orbit": GOLDEN_ORBIT[:10]}, "too-short", "10 iterates"),
        (Map(standard, 2), {"orbit": GOLDEN_ORBIT}, "undefined", r"x\[0\] drifts.*system.angles"),
        (Map(standard, 2), {"orbit": GOLDEN_ORBIT % TURN}, "no-fit", r"unless x\[0\] is a wrapped angle"),
    ],
)
def test_an_orbit_on_no_torus_is_named(system, guess, status, words):
    with pytest.raises(NoTorus, match=words) as failure:
        solve(system, **guess)
    assert failure.value.status == status


def halving(x, theta):
    return x / 2 + np.cos(theta[0])


@given(st.integers(0, 300))
def test_a_forced_orbit_keeps_its_phase_whatever_is_dropped(transient):
    table = (np.exp(1j * COUNTS[:400]) / (np.exp(1j) - 0.5)).real[None]
    fit = analyse(map_equation(ForcedMap(halving, 1, frequencies=1).model), table[:, transient:], first=transient)
    assert fit.terms[0, 1] == pytest.approx(1 / (np.exp(1j) - 0.5), abs=1e-9)


@pytest.mark.parametrize("guess", [{"mean": 0}, {"start": 3}])
def test_a_forced_linear_map_has_its_exact_response(guess):
    torus = solve(ForcedMap(halving, 1, frequencies=1), **guess)
    assert 2 * torus.coefficient(1)[0] == pytest.approx(1 / (np.exp(1j) - 0.5), abs=1e-10)


@pytest.mark.parametrize("guess", [{"mean": 0, "shift": 2.3, "free": "shift"}, {"start": 0}])
def test_a_forced_map_may_have_an_angle_of_its_own(guess):
    def circle_map(x, theta):
        return x + 2.3 + 0.2 * np.sin(x) + 0.1 * np.cos(theta[0])

    torus = solve(ForcedMap(circle_map, 1, frequencies=GOLDEN_SHIFT, angles=[0]), **guess)
    s = np.random.default_rng(0).uniform(0, TURN, (2, 200))
    assert torus.shift == pytest.approx([2.3, GOLDEN_SHIFT], abs=0.01)
    assert abs(circle_map(torus(s), s[1:]) - torus(s + torus.shift[:, None])).max() < 2e-10


def test_given_shifts_set_the_order_and_direction_of_the_angles():
    system, start = CoupledStandardMaps([0.5, 0.8], 0.01), [np.pi, np.pi, 0.2, 0.3]
    measured = solve(system, start=start)
    torus = solve(system, start=start, shift=measured.shift[::-1] * [1, -1])
    assert abs(torus.coefficient([1, 0])) == pytest.approx(abs(measured.coefficient([0, 1])), abs=1e-8)


def test_one_rotation_for_an_orbit_on_a_two_torus_is_named():
    with pytest.raises(NoTorus, match="2 angles, not a circle"):
        solve(CoupledStandardMaps([0.07, 0.1], 0.001), start=[0, 0, 3.9, 2.3], shift=GOLDEN_SHIFT, iterates=1000)
