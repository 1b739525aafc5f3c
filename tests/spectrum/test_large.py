"""The leading exponents of large systems, against exact values."""

import signal

import numpy as np
import pytest
from batches import batched
from support import GOLDEN_SHIFT, RANKS

import newtori
from newtori import interruption
from newtori.systems import Flow, ForcedMap


def diffusion(u):
    return np.diff(u, 2, axis=0, prepend=0, append=0) * (len(u) + 1) ** 2 / np.pi**2


def diffusion_rates(n, count):
    return -((2 * (n + 1) / np.pi * np.sin(np.pi * np.arange(1, count + 1) / (2 * n + 2))) ** 2)


def forced(field, d, frequency=1.0):
    return newtori.solve(Flow(field, d, period=2 * np.pi / frequency), whole=True, dimension=0, mean=np.zeros(d))


def rod(n, frequency=1.0):
    def field(t, x):
        return diffusion(x) + (0.6 + 0.3 * np.cos(frequency * t)) * x + np.sin(frequency * t)

    return forced(field, n, frequency), 0.6 + diffusion_rates(n, 3)


def fast_growth():
    """An implicit step as long as the torus allows would damp the last state."""

    def field(t, x):
        return np.vstack([diffusion(x[:-1]) + np.cos(t), (70 + np.sin(t)) * x[-1] + x[5]])

    return forced(field, 601), np.append(70, diffusion_rates(600, 1))


def crowded_map():
    rates = 4e-4 - 1e-3 * np.arange(300)[:, None]
    system = ForcedMap(lambda x, theta: np.exp(rates + 0.2 * np.cos(theta[0])) * x, 300, frequencies=GOLDEN_SHIFT)
    return newtori.solve(system, mean=np.zeros(300)), rates[:2, 0]


def advection(n, by_differences=False):
    """Each eigenvector grows by √3 from one cell to the next."""

    def field(t, x):
        x = np.pad(np.array(x, float) if by_differences else x, [(1, 1), (0, 0)])
        return (1 + 0.3 * np.cos(t)) * (3 * x[:-2] - 4 * x[1:-1] + x[2:]) + np.sin(t)

    return forced(field, n), 12**0.5 * np.cos(np.pi * np.arange(1, 3) / (n + 1)) - 4


def facts(torus, truth):
    found = torus.stability(len(truth))
    return found.type, (found.exponents - truth).tolist(), found.exponent_errors.tolist(), float(abs(truth[0]))


def assert_holds(facts, kind):
    found, misses, errors, leading = facts
    assert found == kind
    assert (np.abs(misses) <= errors).all() and max(errors) < 1e-4 * leading


def measure():
    cases = {"rod": rod(500), "fast growth": fast_growth(), "crowded map": crowded_map(), "advection": advection(60)}
    return {name: facts(*case) for name, case in cases.items()}


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
@pytest.mark.parametrize(
    ("name", "kind"),
    [("rod", "attracting"), ("fast growth", "hyperbolic"), ("crowded map", "hyperbolic"), ("advection", "attracting")],
)
def test_the_truth_lies_within_small_errors_on_any_ranks(ranks, name, kind):
    assert_holds(measured(ranks)[name], kind)


@pytest.mark.parametrize(("n", "frequency"), [(10_000, 1), (500, 1e-4)])
def test_many_states_and_slow_forcing_are_no_trouble(n, frequency):
    assert_holds(facts(*rod(n, frequency)), "attracting")


def test_strong_advection_gives_the_exponents_and_not_the_edge_of_the_pseudospectrum():
    assert_holds(facts(*advection(150, by_differences=True)), "attracting")


def test_an_oscillation_that_the_forcing_pumps_is_found_though_the_mean_damps_it():
    """In a frame that turns at the rate 6, the last two states grow at 2.5 − 2 and decay at 2.5 + 2."""

    def field(t, x):
        (a, b), c, s = x[-2:], 2.5 * np.cos(12 * t), 2.5 * np.sin(12 * t)
        pair = [(c - 2) * a + (s - 6) * b, (s + 6) * a - (c + 2) * b]
        return np.vstack([0.05 * diffusion(x[:-2]) + np.cos(t), *pair])

    assert_holds(facts(forced(field, 402), np.array([0.5, 0.05 * diffusion_rates(400, 1)[0]])), "hyperbolic")


def test_a_pulse_that_can_slide_is_not_called_attracting():
    n = 160
    place = 24 * (np.arange(n)[:, None] / n - 0.5)
    waves = (2 * np.pi / 24 * np.fft.fftfreq(n, 1 / n))[:, None] ** 2

    def field(t, u):
        """A global feedback holds the pulse of the cubic heat equation at its size."""
        bend = np.fft.ifft(-waves * np.fft.fft(np.array(u, float), axis=0), axis=0).real
        return bend + u**3 - (1 + 0.05 * np.cos(t)) * u * (6 * (u * u).mean(axis=0)) ** 3

    pulse = 2**0.5 / np.cosh(place[:, 0] - 0.3)
    found = newtori.solve(Flow(field, n, period=2 * np.pi), whole=True, dimension=0, mean=pulse).stability(2)
    assert found.type == "partially hyperbolic" and abs(found.exponents[0]) <= found.exponent_errors[0] < 1e-6


def test_a_signal_stops_the_search_soon():
    calls = []

    def field(t, x):
        if calls and len(calls) == 20:
            signal.raise_signal(signal.SIGINT)
        calls.extend(calls[:1])
        return diffusion(x) + np.cos(t) * np.array(x, float) + np.sin(t)

    torus = forced(field, 600)
    calls.append(None)
    with pytest.raises((KeyboardInterrupt, interruption.Interrupted)):
        torus.stability(3)
    assert len(calls) < 60
