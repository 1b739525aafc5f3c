"""Each picture is checked through the data of its artists."""

import io
import time

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from support import PAPER_ROTATION, on_ranks, python

import newtori
from newtori import InputError, systems
from newtori.plots.mesh import sketch


def axes(dimension=2):
    return Figure().add_subplot(projection="3d" if dimension == 3 else None)


def drawn(line):
    points = line.get_xydata().T
    return points[:, np.isfinite(points).all(axis=0)]


def corners(source, *arguments, **options):
    """The corners (3, n) of the cells of a drawn surface. Matplotlib keeps them only in private."""
    from mpl_toolkits.mplot3d import art3d

    seen, original = [], art3d.Poly3DCollection.__init__

    def note(given):
        seen.append(given[1])
        return given

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(art3d.Poly3DCollection, "__init__", lambda *given, **style: original(*note(given), **style))
        newtori.plot(source, *arguments, ax=axes(3), **options).figure.savefig(io.BytesIO(), dpi=20)
    return seen[0].reshape(-1, 3).T


def rotor(x, alpha):
    sheared = x[1] - x[0] ** 2
    return x[0] * np.cos(alpha) - sheared * np.sin(alpha), x[0] * np.sin(alpha) + sheared * np.cos(alpha)


@pytest.fixture(scope="module")
def circle():
    return newtori.solve(systems.StandardMap(K=0.5), rotation=newtori.GOLDEN)


@pytest.fixture(scope="module")
def surface():
    return newtori.solve(systems.CoupledStandardMaps([0.07, 0.1], 0.004), rotation=PAPER_ROTATION)


def test_the_drawn_circle_is_invariant_and_wrapped(circle):
    ax = axes()
    assert newtori.plot(circle, "projection", ax) is ax
    q, p = drawn(ax.lines[0])
    assert 0 <= q.min() < 0.01 and 2 * np.pi - 0.01 < q.max() <= 2 * np.pi
    kicked = p + 0.5 * np.sin(q)
    assert abs(np.interp(q + kicked, q, p, period=2 * np.pi) - kicked).max() < 1e-4
    assert np.nanmax(abs(np.diff(ax.lines[0].get_xdata()))) < 0.1


def test_a_portrait_holds_true_orbits_on_both_sides_of_the_circle(circle):
    *dots, curve = newtori.plot(circle, ax=axes(), iterates=50).lines
    q, p = dots[0].get_xydata().T.reshape(2, -1, 50)
    assert np.allclose(p[:, 1:], p[:, :-1] + 0.5 * np.sin(q[:, :-1]))
    above = p > np.interp(q, *drawn(curve), period=2 * np.pi)
    assert 0.3 < above.mean() < 0.7
    assert (above.all(axis=1) | ~above.any(axis=1)).all()  # no orbit crosses it


def test_a_portrait_survives_orbits_on_which_the_model_is_undefined():
    def fenced(x, alpha):
        return np.where(np.hypot(*x.real) < 0.45, rotor(x, alpha), np.nan)

    torus = newtori.solve(systems.Map(fenced, 2, parameters={"alpha": 1.3}), start=[0.3, 0])
    points = np.vstack([line.get_xydata() for line in newtori.plot(torus, "portrait", axes(), iterates=20).lines[:-1]])
    assert 0.1 < np.isnan(points).mean() < 0.6


def test_a_surface_is_closed_and_lies_on_the_torus(surface):
    s1, s2, p2 = corners(surface, coordinates=("s1", "s2", 3))
    assert s1.max() == s2.max() == 2 * np.pi
    assert abs(surface([s1[::37], s2[::37]])[3] - p2[::37]).max() < 1e-9


def test_a_2torus_is_a_graph_over_its_angles_by_default(surface):
    ax = newtori.plot(surface, ax=axes(3))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("$q_{1}$", "$q_{2}$", "$p_{1}$")
    colors = newtori.plot(surface, ax=axes(), color_by="p2").collections[0].get_array()
    assert colors.mean() == pytest.approx(surface.points[3].mean(), abs=1e-3)


def test_whole_turns_are_taken_out_of_an_angle():
    mean = [100 * np.pi, 0, *(2 * np.pi * np.array(PAPER_ROTATION))]
    torus = newtori.solve(systems.CoupledStandardMaps([0.01, 0.01], 0), rotation=PAPER_ROTATION, mean=mean)
    assert abs(corners(torus)[0].mean() - np.pi) < 0.1


def test_a_3torus_is_a_box_or_a_cloud():
    maps = systems.CoupledStandardMaps([0.01, 0.01, 0.01], 0)
    torus = newtori.solve(maps, rotation=[*PAPER_ROTATION, 2**0.5 - 1], tolerance=1e-6)
    assert np.allclose(np.ptp(corners(torus), axis=1), 2 * np.pi, atol=0.05)
    s, p = newtori.plot(torus, ax=axes(), coordinates="s3,p3").collections[0].get_offsets().T[:, :200]
    assert abs(torus([0 * s, 0 * s, s])[5] - p).max() < 1e-4


def test_the_torus_of_a_flow_passes_through_the_circle_of_its_map():
    torus = newtori.solve(systems.ForcedPendulum(0.01), rotation=newtori.GOLDEN)
    x, phase, p = corners(torus, "flow")
    curve = torus(np.linspace(0, 2 * np.pi, 2000, endpoint=False))
    ends = (phase == 0) | (phase == 2 * np.pi)
    assert abs(np.interp(x, *curve, period=2 * np.pi) - p)[ends].max() < 1e-5
    assert abs(np.interp(x, *curve, period=2 * np.pi) - p).max() > 1e-2


def test_the_field_solves_kuramoto_sivashinsky_across_a_return():
    torus = newtori.solve(systems.KuramotoSivashinsky(40.95, 16), tolerance=1e-7)
    ax = newtori.plot(torus, ax=axes(), iterates=2)
    u, end, k = ax.images[0].get_array(), ax.get_xlim()[1], np.arange(1, 17)
    assert end == pytest.approx(2 * torus.return_time.mean(), rel=0.05)
    t = np.linspace(0, end, u.shape[1])
    rate = lambda t, a: torus._state.equation.field(t, a[:, None], None)[:, 0]  # noqa: E731
    a = solve_ivp(rate, (0, end), torus(0.0), t_eval=t, rtol=1e-8, atol=1e-10).y
    assert abs(u + 2 * np.sin(2 * np.pi * np.outer(np.linspace(0, 1, len(u)), k)) @ a).max() < 1e-3


def test_the_spectrum_is_that_of_the_coefficients(circle):
    k, size = drawn(newtori.plot(circle, "spectrum", axes()).lines[0])
    assert np.allclose(size[:9], [2**0.5 * np.linalg.norm(circle.coefficient(int(each))) for each in k[:9]])


def test_the_history_shows_every_step_once(surface):
    shown = np.hstack([drawn(line) for line in newtori.plot(surface, "history", axes()).lines])
    assert sorted(map(tuple, shown.T)) == sorted((row.tau, row.residual) for row in surface.history)


def test_multipliers_are_computed_without_changing_the_torus():
    def damped(x):
        p = 0.8 * x[1] + 0.2 * 2 * np.pi * newtori.GOLDEN + 0.1 * np.sin(x[0])
        return x[0] + p, p

    torus = newtori.solve(systems.Map(damped, 2, angles=[0]), start=[0, 3.9])
    assert np.allclose(drawn(newtori.plot(torus, "multipliers", axes()).lines[1]).T, [[0.8, 0]], atol=1e-6)
    assert torus.multipliers is None


def test_a_failed_iterate_is_drawn_and_says_so(tmp_path):
    from matplotlib import pyplot

    with pytest.raises(newtori.NoTorus) as failure:
        newtori.solve(systems.StandardMap(K=1.5), rotation=newtori.GOLDEN, max_points=128)
    failure.value.torus.save(tmp_path / "failed.h5")
    for kind in (None, "spectrum", "history"):
        ax = newtori.plot(tmp_path / "failed.h5", kind)
        assert "NOT CONVERGED" in ax.get_title() and len(drawn(ax.lines[-1]))
        pyplot.close(ax.figure)


def test_the_users_axes_and_settings_are_left_alone(circle):
    ax, before = axes(), dict(dict.items(matplotlib.rcParams))
    ax.set_title("mine")
    newtori.plot(circle, ax=ax, iterates=5)
    assert ax.get_title() == "mine" and dict(dict.items(matplotlib.rcParams)) == before


def test_matplotlib_is_imported_only_to_draw():
    done = python("-c", "import sys, newtori; newtori.plot; sys.exit('matplotlib' in sys.modules)")
    assert done.returncode == 0, done.stderr


def test_a_million_points_are_drawn_from_a_few_thousand(circle):
    large, started = sketch(circle, [2**20]), time.process_time()
    for kind in ("projection", "spectrum"):
        assert len(newtori.plot(large, kind, axes()).lines[0].get_xdata()) < 10_000
    assert time.process_time() - started < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "spectra"}, "did you mean 'spectrum'"),
        ({"kind": "field"}, "only a torus of kuramoto"),
        ({"kind": "flow"}, "torus of a map"),
        ({"kind": "family"}, "directory"),
        ({"kind": "history", "coordinates": (0, 1)}, "does not apply"),
        ({"coordinates": (0, 2)}, "from 0 to 1"),
        ({"coordinates": ("q", "pp")}, "did you mean 'p'"),
        ({"coordinates": 0}, "two or three"),
        ({"coordinates": "s,q,p"}, "3-D axes"),
        ({"iterates": 0}, "whole number"),
    ],
)
def test_a_bad_request_is_explained_before_anything_is_drawn(circle, options, message):
    ax = axes()
    with pytest.raises(InputError, match=message):
        newtori.plot(circle, ax=ax, **options)
    assert not ax.has_data()


def _drawn_on_the_last_rank():
    from newtori.grid.team import world

    circle = newtori.solve(systems.StandardMap(K=0.5), rotation=newtori.GOLDEN)
    return world().allgather(drawn(newtori.plot(circle, ax=axes(), iterates=5).lines[-1])[1].tolist())[-1]


def test_every_rank_draws_the_whole_torus(circle):
    alone = drawn(newtori.plot(circle, "projection", axes()).lines[0])[1]
    assert np.allclose(on_ranks(2, _drawn_on_the_last_rank), alone, atol=1e-8)
