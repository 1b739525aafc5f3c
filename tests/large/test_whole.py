"""Whole tori of flows whose answer is known in closed form, from each kind of guess."""

import math
import traceback

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import RANKS, on_ranks

import newtori
from newtori import InputError, NoTorus
from newtori.systems import Flow, ForcedFlow, Map

ROOT_TWO = 2**0.5


def oscillators(t, x, mu=1.0, stiffness=1.0):
    """Two limit cycles of radii √mu and 1 and frequencies 1 + mu/10 and √2, and a coordinate slaved to their
    product."""
    a, b = x[0] ** 2 + x[1] ** 2, x[2] ** 2 + x[3] ** 2
    first = (mu - a) * x[0] - (1 + a / 10) * x[1], (mu - a) * x[1] + (1 + a / 10) * x[0]
    second = (1 - b) * x[2] - ROOT_TWO * x[3], (1 - b) * x[3] + ROOT_TWO * x[2]
    return *first, *second, stiffness * (x[0] * x[2] - x[4])


def from_an_orbit(stiffness):
    torus = newtori.solve(Flow(oscillators, 5, parameters={"stiffness": stiffness}), start=[0.5, 0, 0, 0.5, 0])
    return torus.frequencies.tolist(), torus.stability(2).exponents.tolist()


@pytest.mark.parametrize(("ranks", "stiffness"), [(1, 3), (1, 1e6), (2, 1e3), (3, 1e3)])
def test_an_autonomous_field_gives_its_whole_torus_however_stiff(ranks, stiffness):
    frequencies, exponents = on_ranks(ranks, from_an_orbit, stiffness)
    assert frequencies == pytest.approx([1.1, ROOT_TWO], abs=1e-10)
    assert exponents == pytest.approx([-2, -2], abs=1e-5)


def circles(shape=(8, 9)):
    a, b = np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in shape), indexing="ij")
    return np.array([np.cos(a), np.sin(a), np.cos(b), np.sin(b), 0 * a])


@pytest.fixture(scope="module")
def torus():
    return newtori.solve(Flow(oscillators, 5), points=1.05 * circles())


def test_points_alone_give_the_frequencies(torus):
    assert torus.whole
    assert torus.frequencies == pytest.approx([1.1, ROOT_TWO], abs=1e-10)


def test_a_whole_torus_is_saved_in_format_2(torus, tmp_path):
    torus.save(tmp_path / "torus.h5")
    with h5py.File(tmp_path / "torus.h5") as file:
        assert (file.attrs["format_version"], "shift" in file) == (2, False)
        assert file["frequencies"][()].tolist() == torus.frequencies.tolist()
    assert newtori.load(tmp_path / "torus.h5", system=torus.system).verify() < 1e-10


def test_a_family_of_whole_tori_collapses_onto_its_periodic_orbit(torus):
    tori = []
    with pytest.raises(NoTorus, match="collapse") as caught:
        tori.extend(newtori.continuation(torus, "mu", -0.5))
    assert [each.frequencies[0] for each in tori] == pytest.approx([1 + each.parameters["mu"] / 10 for each in tori])
    assert float(caught.value.detail.split()[-1]) == pytest.approx(0, abs=1e-5)


def test_a_parameter_may_be_freed_in_place_of_a_frequency(torus):
    found = newtori.solve(torus.system, torus=torus, frequencies=[1.12, 1.4], free=["mu", "frequencies[1]"])
    assert (found.parameters["mu"], *found.frequencies) == pytest.approx([1.2, 1.12, ROOT_TWO], abs=1e-9)


@pytest.mark.parametrize("mu", [0.04, 0.5])
def test_a_dissipative_torus_is_found_round_its_unstable_periodic_orbit(mu):
    system = Flow(oscillators, 5, parameters={"mu": mu})
    found = newtori.solve(system, periodic=[0, 0, 1, 0, 0], period=4.4)
    assert found.frequencies == pytest.approx([1 + mu / 10, ROOT_TWO], abs=1e-9)


def test_an_orbit_that_settles_on_a_cycle_is_called_periodic():
    with pytest.raises(NoTorus, match=r"periodic orbit of period 4\.44"):
        newtori.solve(Flow(oscillators, 5, parameters={"mu": -1}), start=[0.5, 0, 0, 0.5, 0])


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_linear_response_to_several_frequencies_is_exact(count):
    rates = np.sqrt([1, 2, 3, 5][:count])
    system = ForcedFlow(lambda t, x, theta: 30 * x + np.cos(theta).sum(axis=0), 1, frequencies=rates)
    found = newtori.solve(system, whole=True, mean=0)
    assert [found.coefficient(k)[0] for k in np.eye(count, dtype=int)] == pytest.approx(
        0.5 / (1j * rates - 30), abs=1e-12
    )
    assert found.stability().exponents == pytest.approx([30])


def test_two_own_angles_and_a_forced_one_make_a_three_torus():
    def field(t, x):  # it takes one t at a time
        return *oscillators(t, x)[:4], math.cos(3**0.5 * t) - x[4]

    found = newtori.solve(
        Flow(field, 5, period=2 * np.pi / 3**0.5), whole=True, points=circles()[..., None].repeat(5, -1)
    )
    assert found.frequencies == pytest.approx([1.1, ROOT_TWO, 3**0.5], abs=1e-10)
    assert found.coefficient([0, 0, 1])[4] == pytest.approx(0.5 / (1 + 3**0.5 * 1j), abs=1e-10)


def duffings(t, x):
    return x[2], x[3], -x[0] - x[0] ** 3, -2 * x[1] - x[1] ** 3


def hamiltonian(x):
    return (x[2] ** 2 + x[3] ** 2 + x[0] ** 2) / 2 + x[1] ** 2 + (x[0] ** 4 + x[1] ** 4) / 4


def duffing_frequency(stiffness, amplitude):
    from scipy.special import ellipk

    return np.pi / 2 * (stiffness + amplitude**2) ** 0.5 / ellipk(amplitude**2 / (2 * (stiffness + amplitude**2)))


@pytest.mark.parametrize("energy", [hamiltonian, None])
def test_a_hamiltonian_torus_has_the_frequencies_of_its_orbit_or_those_given(energy):
    found = newtori.solve(Flow(duffings, 4, energy=energy), start=[0.4, 0.3, 0, 0])
    assert found.frequencies == pytest.approx([duffing_frequency(1, 0.4), duffing_frequency(2, 0.3)], abs=1e-9)
    other = newtori.solve(
        found.system, torus=found, frequencies=[duffing_frequency(1, 0.42), duffing_frequency(2, 0.31)]
    )
    assert hamiltonian(other.points) == pytest.approx(hamiltonian([0.42, 0.31, 0, 0]), abs=1e-8)


def test_an_angle_that_turns_winds_round_the_whole_torus():
    def field(t, x):
        return x[1], 0.7 - x[1] + 0.2 * np.cos(x[0] - 2 * t)

    whole = newtori.solve(Flow(field, 2, period=np.pi, angles=[0]), whole=True, start=[0, 0.7])
    circle = newtori.solve(whole.system, start=[0, 0.7], transient=20, iterates=100)
    assert whole.winding.tolist() == [[1, 0], [0, 0]]
    assert whole.shift == pytest.approx(circle.shift, abs=1e-9)
    assert newtori.solve(whole.system, whole=True, torus=circle).frequencies == pytest.approx(
        whole.frequencies, abs=1e-9
    )


def test_a_tolerance_below_the_rounding_floor_names_it():
    with pytest.raises(NoTorus, match=r"floor of about \de-(09|10)") as caught:
        newtori.solve(Flow(oscillators, 5, parameters={"stiffness": 1e7}), points=circles(), tolerance=1e-13)
    assert caught.value.torus.frequencies == pytest.approx([1.1, ROOT_TWO], abs=1e-7)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (Map(lambda x: x, 1), {"whole": True, "mean": 0}, "needs a vector field"),
        (Flow(oscillators, 5), {"whole": False, "points": circles()}, "system.period or system.section"),
        (Flow(oscillators, 5), {"points": circles(), "dimension": 3}, "torus.dimension is 3"),
        (Flow(oscillators, 5), {"points": circles(), "guess_frequencies": [1]}, "2 angle"),
        (Flow(oscillators, 5), {"points": circles()[:4]}, "4 coordinate"),
        (Flow(oscillators, 5), {"points": np.nan * circles()}, "finite"),
        (Flow(oscillators, 5), {"periodic": [0, 0, 1, 0, 0]}, "guess.period"),
        (Flow(oscillators, 5, period=1), {"frequencies": [1], "start": np.ones(5)}, "torus.whole"),
    ],
)
def test_a_request_that_cannot_be_met_names_its_key(system, options, words):
    with pytest.raises(InputError, match=words):
        newtori.solve(system, **options)


def raising_late():
    def field(t, x):
        in_gmres = any(frame.name == "mult" for frame in traceback.extract_stack())
        if in_gmres and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise KeyError("late")
        return -x - x**3 + np.roll(x, 1, axis=0) / 2 + np.cos(t)

    from mpi4py import MPI

    with pytest.raises(InputError, match="late"):
        newtori.solve(Flow(field, 20, period=2 * np.pi), whole=True, mean=np.zeros(20), grid=256)


@pytest.mark.parametrize("ranks", RANKS)
def test_an_exception_inside_gmres_reaches_every_rank(ranks):
    assert on_ranks(ranks, raising_late) is None


def test_two_locked_populations_of_phase_oscillators_fill_a_two_torus():
    rates = np.repeat([1, 2.7], 25)[:, None] + 0.05 * np.sin(np.arange(50))[:, None]

    def field(t, x):
        phases = np.exp(1j * x.reshape(2, 25, -1))
        means = phases.mean(axis=1, keepdims=True)
        return rates + ((means + 0.2 * means[::-1]) * phases.conj()).imag.reshape(x.shape)

    torus = newtori.solve(Flow(field, 50, angles=range(50)), start=np.zeros(50))
    end = solve_ivp(field, (0, 9), torus([0, 0]), "DOP853", vectorized=True, rtol=1e-13, atol=1e-13).y[:, -1]
    assert abs(end - torus(9 * torus.frequencies)).max() < 1e-9


def test_a_stiff_beam_finds_its_rounding_floor_from_a_guess_at_rest():
    def bent(w):
        return np.diff(w, 2, axis=0, prepend=0, append=0) * 101**2

    def field(t, x):
        w, v = np.split(x, 2)
        return np.concatenate([v, -bent(bent(w + 0.002 * v)) - 0.2 * v - 1e3 * w**3 + 20 * np.cos(6 * t)])

    torus = newtori.solve(Flow(field, 200, period=np.pi / 3), whole=True, mean=np.zeros(200))
    assert 1e-10 < torus.tolerance <= 1e-6 and torus.verify() <= torus.tolerance


def test_a_long_chain_that_is_shaken_at_one_end_needs_no_guess_but_rest():
    def field(t, x):
        q, p = np.split(x, 2)
        stretch, speed = (np.diff(each, axis=0, prepend=0, append=0) for each in (q, p))
        force = np.diff(stretch + stretch**2 / 4 + 0.005 * speed, axis=0) - 0.01 * p
        force[0] += 0.05 * np.cos(0.7 * t)
        return np.concatenate([p, force])

    torus = newtori.solve(Flow(field, 200, period=2 * np.pi / 0.7), whole=True, mean=np.zeros(200))
    end = solve_ivp(field, (0, 9), torus(0), "DOP853", vectorized=True, rtol=1e-13, atol=1e-14).y[:, -1]
    assert abs(end - torus(6.3)).max() < 1e-9
