"""M x' = M f has the tori of x' = f, for any M. A singular one is checked against the equation solved by hand."""

import pickle
import runpy

import numpy as np
import pytest
from batches import batched
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import EXAMPLES, RANKS, solved

import newtori
from newtori import InputError
from newtori.systems import Flow, ForcedFlow, ForcedMap, Section

BRUSSELATOR = runpy.run_path(str(EXAMPLES / "brusselator.py"))
S = np.array([[0.3, 2.0, 5.1], [1.0, 4.4, 0.2]])


def tridiagonal(d):
    return sparse.diags([0.1, 0.7, 0.25], [-1, 0, 1], (d, d))


def brusselator(n):
    mass = tridiagonal(2 * n)
    system = Flow(lambda t, x: mass @ BRUSSELATOR["field"](t, x), 2 * n, period=2 * np.pi / 3.3, mass=mass)
    torus = newtori.solve(system, whole=True, start=np.repeat([2, 5.45 / 2], n) + 0.1)
    return torus.frequencies[0], torus.verify() / torus.tolerance, max(row.iterations for row in torus.history)


def measure():
    return brusselator(16)


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_brusselator_times_a_tridiagonal_matrix_keeps_its_frequency(ranks):
    frequency, error, iterations = measured(ranks)
    assert frequency == pytest.approx(2.043596908125, abs=1e-9) and error <= 1 and iterations <= 25


def test_a_case_file_names_the_function_of_the_mass(tmp_path):
    facts = solved("brusselator_mass.toml", tmp_path / "torus.h5", ranks=2)
    assert facts["frequencies"][0] == pytest.approx(2.04451417998, abs=1e-9)


def duffing(t, x, theta, damping=0.4):
    return np.array([x[1], -damping * x[1] - x[0] - 0.3 * x[0] ** 3 + 0.3 * np.cos(theta).sum(axis=0)])


def shaken(field, d, **options):
    return ForcedFlow(field, d, frequencies=[1.7, 2**0.5 / 3], **options)


@pytest.fixture(scope="module")
def plain():
    return newtori.solve(shaken(duffing, 2), whole=True, mean=[0, 0])


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["auto", "orbit", "mean", "two-level"]))
def test_any_mass_in_any_units_leaves_the_torus_as_it_is(plain, seed, kind):
    random = np.random.default_rng(seed)
    mass = 10.0 ** random.uniform(-8, 8, (2, 1)) * (random.permutation(np.eye(2)) + random.uniform(-0.4, 0.4, (2, 2)))
    system = shaken(lambda t, x, theta: mass @ duffing(t, x, theta), 2, mass=mass)
    assert abs(newtori.solve(system, whole=True, mean=[0, 0], preconditioner=kind)(S) - plain(S)).max() < 1e-8


def constrained(t, x, theta):
    """Duffing's spring force is a third unknown, in other units."""
    return [
        x[1],
        -0.4 * x[1] - 1e3 * x[2] + 0.3 * np.cos(theta).sum(axis=0),
        1e-6 * (x[0] + 0.3 * x[0] ** 3 - 1e3 * x[2]),
    ]


@pytest.mark.parametrize("kind", ["auto", "orbit", "mean", "two-level"])
def test_a_singular_mass_gives_the_torus_of_the_reduced_equation(plain, kind):
    torus = newtori.solve(
        shaken(constrained, 3, mass=np.diag([1, 1, 0])), whole=True, mean=[0, 0, 0], preconditioner=kind
    )
    assert abs(torus(S)[:2] - plain(S)).max() < 1e-8 and torus.verify() <= torus.tolerance


def test_a_large_system_may_have_a_constraint_of_index_two():
    n = 40
    weights = np.linspace(1, 2, n)[:, None]

    def field(t, x, theta):
        u, pressure = x[:n], x[n]
        heat = 0.02 * n**2 * np.diff(np.pad(u, ((1, 1), (0, 0))), 2, axis=0) - u**3 - pressure
        return np.vstack([heat + weights * np.cos(theta[0]) + weights**2 * np.sin(theta[1]), u.sum(axis=0)])

    system = shaken(field, n + 1, mass=sparse.diags(np.append(np.ones(n), 0)))
    torus = newtori.solve(system, whole=True, mean=np.zeros(n + 1))

    def reduced(t, u, theta):
        rates = field(t, np.vstack([u, 0 * u[:1]]), theta)[:n]
        return rates - rates.mean(axis=0) - u.mean(axis=0)

    assert abs(torus(S)[:n] - newtori.solve(shaken(reduced, n), whole=True, mean=np.zeros(n))(S)).max() < 1e-8


def test_what_needs_the_inverse_of_a_singular_mass_is_refused_by_name():
    system = shaken(constrained, 3, mass=np.diag([1, 1, 0]))
    torus = newtori.solve(system, mean=[0, 0, 0], tolerance=1e-8)
    for work in (
        torus.manifolds,
        lambda: newtori.solve(system, whole=False, mean=[0, 0, 0]),
    ):
        with pytest.raises(InputError, match=r"system\.mass, which is singular"):
            work()


def inertia(m):
    return [[1, 0], [0, m]]


def weighty(t, x):
    return [x[1], (1 - x[0] ** 2) * x[1] / 2 - x[0]]


def light(t, x, m):
    return [x[1], ((1 - x[0] ** 2) * x[1] / 2 - x[0]) / m]


def test_a_mass_may_follow_the_parameter_of_a_family(tmp_path):
    systems = Flow(weighty, 2, mass=inertia, parameters={"m": 1.0}), Flow(light, 2, parameters={"m": 1.0})
    ours, theirs = (
        list(newtori.continuation(newtori.solve(each, start=[2, 0], dimension=1), "m", 3))[-1] for each in systems
    )
    assert ours.frequencies == pytest.approx(theirs.frequencies, abs=1e-9)
    assert ours.stability().exponents == pytest.approx(theirs.stability().exponents, rel=1e-5)
    ours.save(tmp_path / "orbit.h5")
    assert (
        newtori.load(tmp_path / "orbit.h5", system=pickle.loads(pickle.dumps(ours.system))).verify() <= ours.tolerance
    )


@pytest.mark.parametrize("whole", [None, False])
def test_the_return_map_of_a_mass_is_that_of_the_divided_field(whole):
    options = {"parameters": {"m": 2.0}, "section": Section(1, 0, "down")}
    ours = newtori.solve(Flow(weighty, 2, mass=inertia, **options), start=[2, 0], dimension=0, whole=whole)
    theirs = newtori.solve(Flow(light, 2, **options), start=[2, 0], dimension=0)
    assert (*ours.points, ours.return_time) == pytest.approx((*theirs.points, theirs.return_time), abs=1e-8)


def test_a_hamiltonian_with_a_mass_keeps_its_energy_and_has_a_saddle():
    mass = np.array([[2.0, 0.5], [-1.0, 3.0]])
    system = Flow(
        lambda t, x: mass @ np.array([x[1], -np.sin(x[0])]), 2, mass=mass, energy=lambda x: x[1] ** 2 / 2 - np.cos(x[0])
    )
    orbit = newtori.solve(system, periodic=[1, 0], period=6.7, dimension=1)
    assert orbit.system.symplectic and 2 * np.pi / orbit.frequencies[0] == pytest.approx(6.699975664370452, abs=1e-8)
    saddle = newtori.solve(
        Flow(lambda t, x: mass @ np.array([x[1], -np.sin(x[0])]), 2, mass=mass), periodic=[3, 0], dimension=0
    )
    x = saddle.manifolds()["unstable"].grow(3.0, orbits=2).points
    assert abs(x[1] ** 2 / 2 - np.cos(x[0]) - 1).max() < 1e-8


@pytest.mark.parametrize(
    "mass",
    [
        np.eye(3),
        np.ones(2),
        [[1, 0], [0]],
        1j * np.eye(2),
        np.zeros((2, 2)),
        np.full((2, 2), np.nan),
        lambda: None,
        "M",
    ],
)
def test_a_wrong_mass_is_refused_by_name(mass):
    with pytest.raises(InputError, match=r"system\.mass must give"):
        newtori.solve(shaken(duffing, 2, mass=mass), mean=[0, 0])


def test_a_map_has_no_mass():
    with pytest.raises(InputError, match=r"system\.mass applies to a field"):
        ForcedMap(lambda x, theta: x, 2, frequencies=1, mass=np.eye(2))
