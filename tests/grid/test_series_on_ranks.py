"""Everything that moves a series between ranks, against numpy.fft on the whole grid."""

from collections import defaultdict
from unittest import mock

import numpy as np
import pytest
import spectral
from batches import batched
from spectral import gap, my_modes, my_points, noise
from support import RANKS

from newtori.grid import series
from newtori.grid.cycle import Cycle
from newtori.grid.hartley import Hartley
from newtori.grid.layout import Layout
from newtori.grid.routing import gather, resample, share_out
from newtori.grid.team import Team
from newtori.grid.transform import Transform

SHIFT = 2 * np.pi * np.array([(5**0.5 - 1) / 2, (3**0.5 - 1) / 2, 2**0.5 - 1])
# On three ranks, (2, 9) leaves a slab empty, (7, 3) a share of the columns, and (2, 3) both.
GRIDS = [((16,), None), ((15,), None), ((20,), (4,)), ((8, 8), None), ((7, 10), None), ((11, 9), (3, 4))]
GRIDS += [((2, 9), None), ((7, 3), None), ((2, 3), None), ((4, 6, 8), None), ((5, 7, 3), None), ((2, 5, 6), (1, 2, 2))]
GRIDS += [((29, 6), (3, 3)), ((5, 191), (2, 90))]  # several blocks of rows; columns shared unevenly on purpose

pytestmark = pytest.mark.parametrize("ranks", RANKS)


def transforms(layout, u):
    transform, shift = Transform(layout, 3), SHIFT[: layout.axes]
    rough = np.random.default_rng(1).standard_normal((3, *layout.shape))
    for count in (3, 1):
        yield "forward", transform.to_modes(my_points(layout, rough[:count])), my_modes(layout, rough[:count])
    yield "inverse", transform.to_points(my_modes(layout, u)), my_points(layout, u)
    ahead = transform.to_points(my_modes(layout, u), transform.phases(shift))
    yield "shift", ahead, my_points(layout, spectral.shifted(u, shift))
    yield "ownership", gather(layout.team, layout.angles()), spectral.angles(layout.shape).reshape(layout.axes, -1)
    yield "share", share_out(layout, lambda x: (np.sin(x),), my_points(layout, u))[0], my_points(layout, np.sin(u))


def blocks(layout, u):
    rng = np.random.default_rng(4)
    for block, wanted in ((1, 1), (1, 3), (50, 2), (2**13, 3)):
        matrices = rng.uniform(-1, 1, (wanted * len(u), *layout.shape))
        mine = my_points(layout, matrices).reshape(wanted, len(u), layout.points)

        def multiply(values, results, at, mine=mine):
            results[...] = (mine[..., at] * values).sum(axis=1)

        with mock.patch("newtori.grid.transform.BLOCK", block):
            transform = Transform(layout, 3)
            transform.spectrum[: len(u)] = my_modes(layout, u)
            ours = transform.through_points(len(u), wanted, multiply) * transform.scale
        yield "blocks", ours, my_modes(layout, (matrices.reshape(wanted, *u.shape) * u).sum(axis=1))


def resamplings(layout, u):
    for sizes in ([2 * n + 1 for n in layout.shape], [max(2, n - 3) for n in layout.shape], layout.shape[::-1]):
        new = Layout(layout.team, sizes)
        s = spectral.angles(sizes).reshape(layout.axes, -1)
        expected = spectral.summed(spectral.cut(u, new.modes), s).reshape(len(u), *sizes)
        yield "resample", resample(my_modes(layout, u), layout, new), my_modes(new, expected)


def cycles(layout, u):
    shift = SHIFT[: layout.axes]
    cycle = Cycle.following(layout, shift)
    n, values = cycle.length, cycle.to_cycle(my_modes(layout, u))
    s = 2 * np.pi / n * (np.outer(np.rint(n * shift / (2 * np.pi)), np.arange(n)) % n)
    yield "cycle", gather(layout.team, values.T), spectral.summed(u, s)
    yield "cycle back", cycle.to_modes(values), my_modes(layout, u)


def hartley(layout, u):
    basis, shift = Hartley(layout), SHIFT[: layout.axes]
    phase = basis.wavenumbers.T @ spectral.angles(layout.shape).reshape(layout.axes, -1)
    cas, flat = np.cos(phase) + np.sin(phase), u.reshape(len(u), -1)
    coordinates = flat @ cas.T / layout.size
    yield "hartley", basis.encode(my_modes(layout, u)), coordinates
    yield "hartley", basis.decode(coordinates), my_modes(layout, u)
    yield "hartley matrices", basis.product(flat[0]), cas * flat[0] @ cas.T / layout.size
    matrix = np.zeros((basis.count,) * 2)
    basis.add_symbol(matrix, np.exp(1j * shift @ basis.wavenumbers))
    yield (
        "hartley matrices",
        coordinates @ matrix.T,
        spectral.shifted(u, shift).reshape(len(u), -1) @ cas.T / cas.shape[1],
    )


def readings(layout, u):
    rng, c, whole = np.random.default_rng(2), my_modes(layout, u), spectral.spectrum(u)
    s = rng.uniform(-7, 7, (layout.axes, 9))
    yield "evaluate", series.evaluate(layout, c, s), spectral.summed(u, s)
    yield "means", layout.mean(c), u.reshape(len(u), -1).mean(axis=1)
    yield "means", layout.average(my_points(layout, u)), u.reshape(len(u), -1).mean(axis=1)
    yield "means", layout.norm(c), np.sqrt((u**2).sum(axis=0).mean())
    power, numbers = (abs(whole) ** 2).sum(axis=0), abs(spectral.wavenumbers(layout.shape))
    for k, limit, profile in zip(numbers, layout.modes, series.profiles(layout, series.power(c)), strict=True):
        yield "profiles", profile, [power[k == j].sum() for j in range(limit)]
    k = rng.integers(1 - np.array(layout.modes), layout.modes, (6, layout.axes))
    for one in k:
        yield "coefficient", series.coefficient(layout, c, one), whole[:, *one]
    terms = rng.standard_normal((2, 7)) + 1j * rng.standard_normal((2, 7))
    waves = np.exp(1j * np.tensordot(k, spectral.angles(layout.shape), 1))
    expected = my_modes(layout, np.tensordot(terms[:, :6], waves, 1).real)
    yield "terms", series.from_terms(layout, np.vstack([k, layout.modes]), terms), expected


def measure():
    team, gaps = Team.of(), defaultdict(dict)
    rng = np.random.default_rng(3)
    drawn = [(rng.integers(3, 10, axes).tolist(), None) for axes in (1, 2, 2, 2, 3, 3)]
    for shape, modes in GRIDS + drawn:
        layout = Layout(team, shape, modes)
        for checks in (transforms, blocks, resamplings, cycles, hartley, readings):
            for name, ours, expected in checks(layout, noise(layout, 2)):
                gaps[name][str(layout)] = max(gaps[name].get(str(layout), 0), gap(team, ours, expected))
    return gaps


measured = batched(measure)


def misses(ranks, name):
    return {grid: size for grid, size in measured(ranks)[name].items() if not size < 1e-13}


def test_every_point_has_one_owner(ranks):
    assert not misses(ranks, "ownership")


def test_the_forward_transform_is_numpys_less_the_modes_not_kept(ranks):
    assert not misses(ranks, "forward")


def test_the_inverse_transform_is_numpys(ranks):
    assert not misses(ranks, "inverse")


def test_phases_shift_the_argument(ranks):
    assert not misses(ranks, "shift")


def test_pointwise_work_in_blocks_is_that_on_the_whole_grid(ranks):
    assert not misses(ranks, "blocks")


def test_shared_work_comes_back_in_order(ranks):
    assert not misses(ranks, "share")


def test_resampling_keeps_the_modes_that_both_grids_hold(ranks):
    assert not misses(ranks, "resample")


def test_a_cycle_samples_the_series_along_a_periodic_orbit(ranks):
    assert not misses(ranks, "cycle")


def test_values_on_a_cycle_give_the_modes_back(ranks):
    assert not misses(ranks, "cycle back")


def test_hartley_coordinates_are_projections_on_cosine_plus_sine(ranks):
    assert not misses(ranks, "hartley")


def test_hartley_matrices_multiply_and_shift(ranks):
    assert not misses(ranks, "hartley matrices")


def test_a_series_evaluates_to_the_sum_of_its_terms(ranks):
    assert not misses(ranks, "evaluate")


def test_means_and_norms_are_those_of_the_values(ranks):
    assert not misses(ranks, "means")


def test_profiles_sum_the_power_of_each_wavenumber(ranks):
    assert not misses(ranks, "profiles")


def test_any_coefficient_can_be_read_on_any_rank(ranks):
    assert not misses(ranks, "coefficient")


def test_a_series_built_from_terms_drops_those_beyond_the_cut(ranks):
    assert not misses(ranks, "terms")
