"""Flows as maps, against SciPy's adaptive integration."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from newtori import InputError, NoTorus, solve
from newtori.equations.forms import map_equation
from newtori.systems import Flow, ForcedFlow, Section

TURN = 2 * np.pi
ACCURATE = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
NO_ANGLES = np.empty((0, 1))


def van_der_pol(t, x):
    return x[1], 0.5 * (1 - x[0] ** 2) * x[1] - x[0] + 0.3 * math.cos(1.7 * t)


def autonomous_van_der_pol(t, x):
    return x[1], 0.5 * (1 - x[0] ** 2) * x[1] - x[0] + 0.3 * np.cos(x[2]), 1.7


def two_phases(t, x):
    return -1 + 0.3 * np.cos(x[1]) + 0.1 * np.sin(x[0]), 0.7 + 0.2 * np.sin(x[0] - x[1])


def langford(t, state):
    x, y, z = state
    return (z - 0.7) * x - 3.5 * y, 3.5 * x + (z - 0.7) * y, 0.6 + 0.95 * z - z**3 / 3 - (x * x + y * y) * (1 + z / 4)


def oscillator(t, x):
    return x[1], -x[0]


def wrap(angle):
    return (angle + np.pi) % TURN - np.pi


@pytest.fixture(scope="module")
def tori():
    phases = Flow(two_phases, 2, angles=[0, 1], section=Section(0, 1.0, "down"))
    return {
        van_der_pol: solve(Flow(van_der_pol, 2, period=TURN / 1.7), start=[1, 0], transient=20, iterates=100),
        two_phases: solve(phases, mean=[0, 0], shift=4.34, free="shift"),
        langford: solve(Flow(langford, 3, section=Section(1, 0, "down")), start=[0.1, 0.1, 0], iterates=100),
    }


@pytest.mark.parametrize("field", [van_der_pol, two_phases, langford])
def test_scipy_carries_the_torus_onto_itself(tori, field):
    torus = tori[field]
    times = torus.return_time if torus.system.section else np.full(torus.grid, TURN / 1.7)
    for j in (0, 7, 19):
        s = TURN * j / torus.grid[0]
        end = solve_ivp(field, (0, times[j]), torus(s), **ACCURATE).y[:, -1]
        assert abs(wrap(end - torus(s + torus.shift[0]))).max() < 2e-10


@pytest.mark.parametrize("field", [van_der_pol, two_phases, langford])
def test_the_angles_of_the_whole_torus_advance_at_its_frequencies(tori, field):
    torus = tori[field]
    whole, (rate, base), n = torus.flow(8), torus.frequencies, torus.grid[0]
    start, end = TURN / base / 8, TURN / base * 6 / 8  # from φ = 2π/8 to 6 · 2π/8
    s, move = TURN * np.arange(n) / n, rate * (end - start)
    periodic = np.fft.fft(whole[:, :, 6] - torus.winding * s)
    expected = np.fft.ifft(periodic * np.exp(1j * np.fft.fftfreq(n, 1 / n) * move)).real + torus.winding * (s + move)
    for j in (0, 11):
        assert abs(solve_ivp(field, (start, end), whole[:, j, 1], **ACCURATE).y[:, -1] - expected[:, j]).max() < 1e-8


def test_an_angle_as_the_section_gives_the_stroboscopic_torus(tori):
    system = Flow(autonomous_van_der_pol, 3, angles=[2], section=Section(2))
    torus = solve(system, start=[2, 0, 1], transient=20, iterates=100)
    assert torus.shift == pytest.approx(tori[van_der_pol].shift, abs=1e-9)
    assert abs(torus.return_time - TURN / 1.7).max() < 1e-12


@settings(max_examples=8)
@given(st.floats(0.5, 1.2), st.floats(0, 1), st.booleans())
def test_the_return_map_and_its_jacobian_match_scipy(radius, height, is_up):
    def scipy_return(x):
        def crossing(t, y):
            return y[1] if t > 0.1 else (1 if is_up else -1)

        crossing.terminal, crossing.direction = True, 1 if is_up else -1
        found = solve_ivp(langford, (0, 10), x, events=crossing, **ACCURATE)
        return np.append(found.y[:, -1], found.t[-1])

    x = np.array([[radius if is_up else -radius], [0], [height]])
    system = map_equation(Flow(langford, 3, section=Section(1, 0, "up" if is_up else "down")).model).calibrated(
        x, NO_ANGLES, 1e-10
    )
    assert abs(np.append(*system.image(x, NO_ANGLES)) - scipy_return(x[:, 0])).max() < 1e-10
    for i in (0, 2):
        step = 1e-5 * np.eye(3)[i]
        slope = (scipy_return(x[:, 0] + step) - scipy_return(x[:, 0] - step))[:3] / 2e-5
        assert abs(system.linearize(x, NO_ANGLES).assembled()[:, i, 0] - slope).max() < 1e-5


def test_the_reported_error_includes_that_of_the_integration(tori):
    torus = solve(Flow(van_der_pol, 2, period=TURN / 1.7), torus=tori[van_der_pol], tolerance=1e-5)
    assert torus._state.equation.steps.count < tori[van_der_pol]._state.equation.steps.count
    ends = [solve_ivp(van_der_pol, (0, TURN / 1.7), torus(s), **ACCURATE).y[:, -1] for s in np.arange(6.0)]
    assert abs(np.transpose(ends) - torus(np.arange(6.0) + torus.shift)).max() < 1.5 * torus.error


@pytest.mark.parametrize(
    ("field", "section", "start", "cause"),
    [
        (oscillator, Section(0, 2.0), [1, 0], "never returns"),
        (lambda t, x: (x[1], -x[0] - x[1] / 100), Section(0, 1.0), [1, 0], "grazes the section"),
        (oscillator, Section(0), [0, 0], "equilibrium"),
        (lambda t, x: (x[1], x[1] ** 2), Section(0), [0, 1], "blows up"),
    ],
)
def test_an_orbit_with_no_return_is_named(field, section, start, cause):
    with pytest.raises(NoTorus, match=cause) as failure:
        solve(Flow(field, 2, section=section), start=start)
    assert failure.value.status == "undefined"


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"period": 3.5}, "does not repeat"),
        ({"period": 3.69599}, "does not repeat"),
        ({"section": Section(0)}, "depends on t"),
    ],
)
def test_forcing_that_does_not_fit_the_map_is_refused(options, complaint):
    with pytest.raises(InputError, match=complaint):
        solve(Flow(van_der_pol, 2, **options), start=[2, 0])


@pytest.mark.parametrize("guess", [{"mean": [0, 0]}, {"start": [1, 0], "transient": 10, "iterates": 60}])
def test_a_forced_linear_oscillator_has_its_textbook_response(guess):
    def field(t, x, theta):
        return x[1], -x[1] - 2 * x[0] + np.cos(theta[0]) + np.cos(theta[1])

    rates = np.array([1.5, 5**0.5])
    torus, s = solve(ForcedFlow(field, 2, frequencies=rates), **guess), np.arange(6.0)
    gains = 1 / (2 - rates**2 + 1j * rates)
    assert abs(torus(s)[0] - (gains[0] + gains[1] * np.exp(1j * s)).real).max() < 1e-10
