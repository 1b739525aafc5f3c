"""Large systems whose J is full, with and without the user's resolvent."""

import runpy

import numpy as np
import pytest
from batches import batched
from scipy import sparse
from support import EXAMPLES, GOLDEN_SHIFT, RANKS
from support import newtori as command

import newtori
from newtori import InputError
from newtori.equations import null_space
from newtori.linear.preconditioners import modal
from newtori.systems import Flow, ForcedFlow, ForcedMap

D = 80
PLACES = 2 * np.pi * np.arange(D)[:, None] / D
DECAY = 0.3 + 0.2 * (D * np.fft.fftfreq(D))[:, None] ** 2
WEIGHTS = 1.5 + np.cos(PLACES)
FREQUENCIES, ANGLES = [1, newtori.GOLDEN], np.array([[0.3, 2.0, 5.1], [1.0, 4.4, 0.2]])


def filtered(symbol, x):
    return np.fft.ifft(symbol * np.fft.fft(x, axis=0), axis=0)


def push(theta):
    return 0.2 * np.cos(theta[0] + PLACES) + 0.1 * np.cos(theta[1])


def ring(t, x, theta):
    return -filtered(DECAY, x).real - x**3 + push(theta)


def ring_resolvent(z, r):
    return filtered(1 / (z + DECAY), r)


def oscillating(t, x):
    """Its first two states are a Hopf oscillator, which drives the ring and feels it."""
    (u, v), rest = x[:2], x[2:]
    gain = 0.5 - u * u - v * v + 0.2 * rest[0]
    return np.vstack([gain * u - v, gain * v + u, -filtered(DECAY, rest).real + u * np.cos(PLACES)])


# For each kind: the class, the function, its keys, the resolvent, and the guess.
KINDS = {
    "flow": (ForcedFlow, ring, {"frequencies": FREQUENCIES}, ring_resolvent, {"mean": np.zeros(D), "whole": True}),
    "mass": (
        ForcedFlow,
        lambda t, x, theta: WEIGHTS * ring(t, x, theta),
        {"frequencies": FREQUENCIES, "mass": sparse.diags(WEIGHTS[:, 0])},
        lambda z, r: ring_resolvent(z, r / WEIGHTS),
        {"mean": np.zeros(D), "whole": True},
    ),
    "complex": (
        ForcedFlow,
        lambda t, a, theta: -filtered((1 + 2j) * DECAY, a) + 1j * abs(a) ** 2 * a + push(theta),
        {"frequencies": FREQUENCIES, "complex": True},
        lambda z, r: filtered(1 / (z + (1 + 2j) * DECAY), r),
        {"mean": np.zeros(D), "whole": True},
    ),
    "map": (
        ForcedMap,
        lambda x, theta: filtered(np.exp(-DECAY), x).real + 0.1 * np.sin(x) + 0.3 * np.cos(theta[0] + PLACES),
        {"frequencies": GOLDEN_SHIFT},
        lambda z, r: filtered(1 / (z - np.exp(-DECAY)), r),
        {"mean": np.zeros(D)},
    ),
    "autonomous": (
        Flow,
        oscillating,
        {},
        lambda z, r: np.vstack([r[:2] / (z + 0.5), ring_resolvent(z, r[2:])]),
        {"start": 0.7 * np.eye(D + 2)[0], "dimension": 1},
    ),
}


def solved(kind, resolvent):
    system, function, keys, _, guess = KINDS[kind]
    d = len(guess.get("mean", guess.get("start")))
    return newtori.solve(system(function, d, resolvent=resolvent, **keys), tolerance=1e-9, **guess)


@pytest.mark.parametrize("kind", KINDS)
def test_a_resolvent_changes_neither_the_torus_nor_its_exponent(kind):
    plain, helped = solved(kind, None), solved(kind, KINDS[kind][3])
    assert max(row.iterations for row in helped.history) <= 15
    assert helped.shift == pytest.approx(plain.shift, abs=1e-9)
    assert (abs(helped.points) ** 2).mean() == pytest.approx((abs(plain.points) ** 2).mean(), abs=1e-8)
    angles = ANGLES[: len(plain.grid)]
    assert kind == "autonomous" or abs(helped(angles) - plain(angles)).max() < 1e-8
    one, other = plain.stability(1), helped.stability(1)
    assert abs(one.exponents[0] - other.exponents[0]) <= one.exponent_errors[0] + other.exponent_errors[0] < 2e-4


@pytest.mark.parametrize(
    ("resolvent", "words"),
    [
        (lambda z, r: filtered(1 / (z - DECAY), r), "does not solve.*signs"),
        (lambda z, r: -ring_resolvent(z, r), "does not solve"),
        (lambda z, r: ring_resolvent(z[0], r), "its own z"),
        (lambda z, r: r * np.nan, "does not solve"),
        (lambda z, r: ring_resolvent(z, r).real, "must return complex numbers"),
        (lambda z, r: ring_resolvent(z, r).T, "shape of r"),
    ],
)
def test_a_wrong_resolvent_is_refused_by_name(resolvent, words):
    with pytest.raises(InputError, match=rf"system\.resolvent.*{words}"):
        solved("flow", resolvent)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["flow", "mass"])
def test_one_eigendecomposition_solves_with_any_matrix_at_every_shift(kind, seed):
    equation, random = solved(kind, None)._state.equation, np.random.default_rng(seed)
    matrix, mass = random.standard_normal((D, D)) - 12 * np.eye(D), equation.left_side.times_mass(np.eye(D))
    z, right = 5j * random.standard_normal(4), random.standard_normal((D, 4)) + 1j * random.standard_normal((D, 4))
    found = modal.decomposed(equation, lambda vectors: matrix @ vectors, None).solve(equation, z, right)
    assert abs(z * (mass @ found) - matrix @ found - right).max() < 1e-5


def measure():
    box = runpy.run_path(str(EXAMPLES / "navier_stokes.py"))["Box"](12)
    torus = box.solved(viscosity=0.2, tolerance=1e-6)
    return box.miss(torus), max(row.iterations for row in torus.history)


measured = batched(measure)


@pytest.mark.parametrize("ranks", RANKS)
def test_the_stirred_box_agrees_with_a_time_integration(ranks):
    miss, iterations = measured(ranks)
    assert miss < 1e-5 and iterations <= 15


def test_a_case_file_names_its_resolvent(tmp_path):
    (tmp_path / "rod.py").write_text(
        "import numpy as np\n"
        "rates = np.arange(1.0, 31)[:, None] ** 2\n"
        "def field(t, x, theta, k): return np.cos(theta[0]) - k * rates * x\n"
        "def right(z, r, k): return r / (z + k * rates)\n"
        "def wrong(z, r, k): return -right(z, r, k)\n"
    )
    case = "[system]\nfile = 'rod.py'\nfield = 'field'\ndimension = 30\nfrequencies = [1, 0.618]\nresolvent = '{}'\n"
    case += f"[parameters]\nk = 2\n[torus]\nwhole = true\n[guess]\nmean = {[0] * 30}\n"
    for name in ("right", "wrong"):
        (tmp_path / f"{name}.toml").write_text(case.format(name))
    right, wrong = (command("solve", f"{name}.toml", "-o", f"{name}.h5", cwd=tmp_path) for name in ("right", "wrong"))
    assert right.returncode == 0 and newtori.load(tmp_path / "right.h5")(np.zeros(2))[0] == pytest.approx(2 / 5)
    assert wrong.returncode == 2 and "wrong (system.resolvent)" in wrong.stderr


def test_the_stirred_box_is_drawn_at_each_time():
    box = runpy.run_path(str(EXAMPLES / "navier_stokes.py"))["Box"](8)
    torus = box.solved(tolerance=1e-3)
    ax = box.drawn(torus, times=(0, 3))
    assert [each.get_title() for each in ax.figure.axes[:2]] == ["t = 0", "t = 3"]
    assert ax.collections[0].get_array()[::20, ::20].T.ravel().data == pytest.approx(torus(np.zeros(2)))


@pytest.mark.parametrize("drag", [0.0, 0.3])
def test_a_resolvent_spares_the_search_for_invariants_only_if_there_is_none(drag, monkeypatch):
    d, searches = 300, []
    places, decay = 2 * np.pi * np.arange(d)[:, None] / d, drag + 0.2 * (d * np.fft.fftfreq(d))[:, None] ** 2
    weights, search = 1.5 + np.cos(places), null_space.of_dense
    monkeypatch.setattr(null_space, "of_dense", lambda rows: searches.append(rows) or search(rows))
    system = ForcedFlow(
        lambda t, x, theta: (np.cos(theta[0] + places) - filtered(decay, weights * x).real) / weights,
        d,
        frequencies=FREQUENCIES,
        resolvent=lambda z, r: filtered(1 / (z + decay), weights * r) / weights,
    )
    torus = newtori.solve(system, whole=True, mean=np.ones(d), tolerance=1e-6)
    assert bool(searches) == (not drag)
    assert (weights * torus(ANGLES)).mean(axis=0) == pytest.approx([0.0 if drag else 1.5] * 3, abs=1e-6)
