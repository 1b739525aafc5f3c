"""The grid of a fixed point, whose one value is its one coefficient."""

import numpy as np
import pytest
from batches import batched
from spectral import angles, gap, my_modes, noise
from support import RANKS

from newtori.grid import routing, series
from newtori.grid.cycle import Cycle
from newtori.grid.hartley import Hartley
from newtori.grid.layout import Layout
from newtori.grid.team import Team
from newtori.grid.transform import Transform

X, NONE = np.array([1.5, -2.0]), np.zeros(0)


def ownership(layout, values, c):
    owned = int(layout.team.leads)
    assert (layout.size, layout.shape, layout.is_spread, layout.wavenumbers, str(layout)) == (1, (), False, [], "1")
    assert (layout.points, layout.spectral_shape) == (owned, (1, owned))
    yield layout.weights, np.ones((1, owned))
    yield layout.phases(NONE), np.ones((1, owned))
    yield layout.mine(X), values
    yield layout.mine(np.array(3.0)), np.full(owned, 3.0)
    yield layout.angles(NONE), np.zeros((0, owned))
    yield layout.add_linear(values.copy(), np.zeros((2, 0))), values
    yield layout.add_constant(layout.zeros(2), X), c


def transforms(layout, values, c):
    transform = Transform(layout, 3)
    yield transform.to_modes(values), c
    yield transform.to_points(c, transform.phases(NONE)), values
    transform.release()
    transform.spectrum[:2] = c
    product = transform.through_points(2, 1, lambda given, results, at: np.prod(given, axis=0, out=results[0]))
    yield product * transform.scale, c[:1] * c[1:]
    cycle = Cycle.following(layout, NONE)
    yield routing.gather(layout.team, cycle.to_cycle(c).T), X[:, None]
    yield cycle.to_modes(cycle.to_cycle(c)), c


def readings(layout, values, c):
    yield layout.mean(c), X
    yield layout.average(values), X
    yield layout.inner(c, 2 * c), 2 * X @ X
    yield series.evaluate(layout, c, np.zeros((0, 3))), np.outer(X, np.ones(3))
    yield series.power(c), (values**2).sum(axis=0)[None]
    assert series.profiles(layout, series.power(c)) == []
    yield series.from_terms(layout, np.zeros((2, 0), int), np.stack([X - 1 + 2j, np.ones(2)], axis=1)), c
    yield series.coefficient(layout, c, np.zeros(0, int)), X


def routes(layout, values, c):
    yield routing.resample(c, layout, Layout(layout.team, ())), c
    yield routing.gather(layout.team, values), X[:, None]
    yield routing.in_slabs(layout, values)[0], values
    yield routing.share_out(layout, lambda x: (np.sin(x),), values)[0], np.sin(values)


def modulations(layout, values, c):
    yield routing.modulated(c, layout, layout, np.zeros((0, 0), int), factor=2 + 1j), 2 * c
    for shape, wave in (((8,), [2]), ((6, 5), [1, -2]), ((6, 5), [-1, 0])):
        torus = Layout(layout.team, shape)
        expected = np.multiply.outer(X, ((2 + 1j) * np.exp(1j * np.tensordot(wave, angles(shape), 1))).real)
        grown = routing.modulated(c, layout, torus, np.zeros((0, len(shape)), int), np.array(wave), 2 + 1j)
        yield grown, my_modes(torus, expected)
        u = noise(torus, 2)
        at_zero = u.reshape(2, -1)[:, 0]
        shrunk = routing.modulated(my_modes(torus, u), torus, layout, np.zeros((len(shape), 0), int))
        yield shrunk, layout.mine(at_zero)[:, None]


def hartley(layout, values, c):
    basis = Hartley(layout)
    assert (basis.count, basis.wavenumbers.shape) == (1, (0, 1))
    yield basis.encode(c), X[:, None]
    yield basis.decode(X[:, None]), c
    matrix = basis.product(np.array([3.0]))
    basis.add_symbol(matrix, np.exp(1j * NONE @ basis.wavenumbers))
    yield matrix, [[4.0]]


CHECKS = {check.__name__: check for check in (ownership, transforms, readings, routes, modulations, hartley)}


def measure():
    gaps = {name: [] for name in CHECKS}
    for team in (Team.of(), Team.of().spreading(circles=True)):
        values = X[:, None][:, : int(team.leads)]
        for name, check in CHECKS.items():
            gaps[name] += [gap(team, *pair) for pair in check(Layout(team, ()), values, values[:, None] + 0j)]
    return gaps


measured = batched(measure)


@pytest.mark.parametrize("name", CHECKS)
@pytest.mark.parametrize("ranks", RANKS)
def test_a_grid_with_no_axes_holds_one_point(ranks, name):
    assert max(measured(ranks)[name]) < 1e-14
