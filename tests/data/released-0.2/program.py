"""A program written for release 0.2.0, which uses every public name and argument. It must keep running."""

import copy
import inspect
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import model
import numpy as np
from mpi4py import MPI

import newtori
from newtori import GOLDEN, InputError, NoTorus, Torus, branch, connections, continuation, load, plot, solve, systems

TURN = 2 * np.pi


def near(found, expected, tolerance=1e-9):
    """Of the same shape, unless one number is expected throughout."""
    fits = np.ndim(expected) == 0 or np.shape(found) == np.shape(expected)
    return fits and np.abs(np.subtract(found, expected)).max() <= tolerance


def failure_of(function, *arguments, **keys):
    try:
        function(*arguments, **keys)
    except (NoTorus, InputError) as failure:
        return failure
    raise AssertionError("it did not fail")


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


def check_system(system, kind, **expected):
    """Its data, which a copy and a pickle keep. Those that are not named have the values of a plain map."""
    plain = {"name": "", "parameters": {}, "angles": (), "angle_periods": (), "power": 1}
    plain |= {"period": None, "section": None, "symplectic": None, "forcing": []}
    for each in (system, copy.deepcopy(system), pickled(system)):
        assert isinstance(each, kind) and isinstance(each, systems.System)
        np.testing.assert_equal({key: getattr(each, key) for key in plain | expected}, plain | expected)


def check_reuse(torus, kind, **keys):
    """The system of a torus is of the class that was passed, and can be solved again."""
    assert isinstance(torus.system, kind)
    again = solve(torus.system, torus=torus, **keys)
    assert isinstance(again.system, kind) and (again.whole, again.power) == (torus.whole, torus.power)
    assert near(again.frequencies, torus.frequencies) if torus.grid else near(again.points, torus.points)


# Names

assert {*newtori.__all__} >= {
    *("GOLDEN", "InputError", "NoTorus", "Torus", "branch", "connections", "continuation", "load", "plot", "solve"),
    "systems",
}
assert {*systems.__all__} >= {
    *("CoupledStandardMaps", "Flow", "ForcedFlow", "ForcedMap", "ForcedPendulum", "KuramotoSivashinsky", "Map"),
    *("RestrictedThreeBody", "Section", "StandardMap", "System"),
}
assert newtori.__version__ and GOLDEN == (5**0.5 - 1) / 2
limits = {"step": None, "max_step": None, "max_seconds": 3600, "max_tori": 1000, "max_points": None, "progress": None}
for function, defaults in (
    (continuation, limits | {"stability": False}),
    (branch, limits | {"stability": True, "to": None, "side": 1}),
    (connections, {"section": None, "orbits": 1024, "tolerance": 1e-9}),
    (Torus.stability, {"count": 8}),
):
    assert {key: inspect.signature(function).parameters[key].default for key in defaults} == defaults

# The built-in systems

up = systems.Section(coordinate=1, value=0.0, direction="up")
assert (up.coordinate, up.value, up.direction) == (1, 0, "up") and up == systems.Section(1) == pickled(up)
kicked = {"symplectic": True, "power": 2}
built = systems.StandardMap(K=0.5, power=2)
check_system(built, systems.StandardMap, name="standard_map", dimension=2, parameters={"K": 0.5}, angles=(0,), **kicked)
built = systems.CoupledStandardMaps(eps=[0.01, 0.02], coupling=1e-3, power=2)
facts = {"name": "coupled_standard_maps", "dimension": 4, "parameters": {"eps": [0.01, 0.02], "coupling": 1e-3}}
check_system(built, systems.CoupledStandardMaps, angles=(0, 1), **facts, **kicked)
facts = {"name": "forced_pendulum", "dimension": 2, "parameters": {"eps": 0.01}, "angles": (0,), "period": TURN}
check_system(systems.ForcedPendulum(eps=0.01, power=2), systems.ForcedPendulum, **facts, **kicked)
facts = {"name": "restricted_three_body", "dimension": 6, "parameters": {"mu": 0.01}, "section": up}
check_system(systems.RestrictedThreeBody(mu=0.01, section=up, power=2), systems.RestrictedThreeBody, **facts, **kicked)
built = systems.KuramotoSivashinsky(L=40.95, modes=16, section={"coordinate": 1}, power=2)
facts = {"name": "kuramoto_sivashinsky", "dimension": 16, "parameters": {"L": 40.95, "modes": 16}, "section": up}
check_system(built, systems.KuramotoSivashinsky, symplectic=False, power=2, **facts)
built = systems.KuramotoSivashinsky(40.95)
assert (built.dimension, built.section) == (32, systems.Section(0, 0.06))
assert systems.RestrictedThreeBody(0.01).section == up

coupled = solve(systems.CoupledStandardMaps([0.01, 0.02], 0), rotation=[GOLDEN, 0.75**0.5], grid=[16, 16])
alone = solve(systems.StandardMap(0.01), rotation=GOLDEN)
assert near(abs(coupled.coefficient([1, 0])[0]), abs(alone.coefficient(1)[0]))
check_reuse(coupled, systems.CoupledStandardMaps, shift=coupled.shift)
point = [0.8237950626121553, 0, 0.04918492457846207, 0, 0.15882975223985699, 0]
halo = solve(systems.RestrictedThreeBody(0.012154535289174722), periodic=point, amplitude=1e-4)
assert isinstance(halo.system, systems.RestrictedThreeBody) and halo.system.section == up
assert near(halo.return_time.mean(), 2.758, 1e-3) and 3 < halo.energy < 3.2
check_reuse(halo, systems.RestrictedThreeBody, shift=halo.shift)
check_reuse(solve(systems.ForcedPendulum(0.01), rotation=GOLDEN), systems.ForcedPendulum, rotation=GOLDEN)

# A torus, and its file

rows = []
settings = {"tolerance": 1e-11, "preconditioner": "frame", "max_points": 4096, "max_steps": 30, "step": 1.0}
settings |= {"stopping": "off-grid", "comm": MPI.COMM_WORLD, "progress": rows.append}
standard = systems.StandardMap(0.5)
curve = solve(system=standard, rotation=GOLDEN, winding=[[1], [0]], grid=256, modes=100, mean=[0, 3.9], **settings)
assert isinstance(curve, Torus) and (curve.status, curve.grid, curve.parameters) == ("converged", (256,), {"K": 0.5})
assert (curve.whole, curve.power, curve.tolerance, curve.events) == (False, 1, 1e-11, ())
assert curve.energy is curve.return_time is curve.exponents is curve.multipliers is None
assert near(abs(curve.coefficient(k=1)[0]), 0.0721297424491, 1e-11) and max(curve.error, curve.verify()) <= 1e-11
assert near(curve.rotation, [GOLDEN]) and near(curve.shift, [TURN * GOLDEN])
assert near(curve.frequencies, [TURN * GOLDEN, TURN]) and curve.winding.tolist() == [[1], [0]]
assert near(curve(s=TURN * np.arange(256) / 256), curve.points) and curve(np.zeros((3, 4))).shape == (2, 3, 4)
assert curve.newton_steps >= 1 <= curve.factorizations <= curve.gmres_iterations and curve.seconds > 0
assert tuple(rows) == curve.history == pickled(curve.history)
assert rows[0]._fields == ("tau", "step", "residual", "iterations", "points")
assert "converged" in repr(curve) and "<table>" in curve._repr_html_()
data = curve.to_xarray()
assert near(data.points.sel(coordinate="p").values, curve.points[1]) and near(data["shift"].values, curve.shift)
assert (data.points.dims, data.attrs["parameters.K"], data.attrs["status"]) == (("coordinate", "s"), 0.5, "converged")
check_reuse(curve, systems.StandardMap, rotation=GOLDEN)
curve.save(path=Path("curve.h5"))
loaded = load(path="curve.h5", system=None, comm=MPI.COMM_WORLD)
assert near(loaded.points, curve.points, 1e-13) and loaded.history == curve.history
check_reuse(loaded, systems.StandardMap, shift=curve.shift)
assert solve(systems.StandardMap(0.6), shift=curve.shift, torus="curve.h5").parameters == {"K": 0.6}
assert solve(standard, rotation=GOLDEN, grid=64, stopping="paper").status == "unverified"
island = solve(systems.StandardMap(1), periodic=[np.pi, 0], amplitude=1e-3)
assert near(island.rotation, [1 / 6], 1e-6)

# Maps of one's own

keys = {"parameters": {"K": 0.3, "drift": 0.12}, "angles": (0,), "angle_periods": (1,), "symplectic": False}
damped = systems.Map(function=model.damped, dimension=2, jacobian=model.damped_jacobian, power=1, **keys)
check_system(damped, systems.Map, dimension=2, **keys)
circle = solve(damped, rotation=GOLDEN, free="drift", mean=[0, 0.62])
assert near(circle(TURN) - circle(0), [1, 0]) and near(
    model.damped(circle(1), **circle.parameters), circle(1 + TURN * GOLDEN)
)
assert circle.system.parameters == circle.parameters != damped.parameters == {"K": 0.3, "drift": 0.12}
found = circle.stability(count=1)
assert (found.type, found.bundles.shape) == ("attracting", (1, 2, *circle.grid)) and near(found.errors, [0], 1e-8)
assert near([found.multipliers, circle.multipliers], [[0.8]] * 2)
assert near([found.exponents, circle.exponents], [[np.log(0.8)]] * 2, 1e-7)
check_reuse(circle, systems.Map)
assert near(
    solve(pickled(circle.system), orbit=circle(np.arange(300) * circle.shift[0]), free=["shift"]).rotation, [GOLDEN]
)
circle.save("circle.h5")
assert load("circle.h5", system=damped).verify() < 1e-10 and near(load("circle.h5").exponents, circle.exponents, 0)
assert isinstance(load("circle.h5", system=damped).system, systems.Map)
assert isinstance(failure_of(load("circle.h5").verify), InputError)

level = solve(systems.Map(model.twist, 2, energy=model.action), orbit="orbit.txt", energy=1.21)
assert near(level.shift, [1.121]) and near(model.action(level.points), 1.21) and level.system.symplectic is True

logistic = systems.ForcedMap(function=model.logistic, dimension=1, frequencies=TURN * GOLDEN)
check_system(logistic, systems.ForcedMap, dimension=1, symplectic=False, forcing=[TURN * GOLDEN])
chain = solve(logistic, start=0.6, transient=200, iterates=400)
assert (chain.power, chain.system.power, logistic.power) == (2, 2, 1)
assert min(abs(chain.coefficient(0)[0] - mean) for mean in (0.523631652024, 0.793461774883)) < 1e-9
check_reuse(chain, systems.ForcedMap)

ring = systems.ForcedMap(model.cells, 20, frequencies=[1], tangent=model.cells_tangent, sparsity=model.cells_sparsity)
cells = solve(ring, mean=np.zeros(20), preconditioner="two-level")
assert near(cells.coefficient(1), 0.5 / (np.exp(1j) - 0.5))
fewer = solve(systems.ForcedMap(model.cells, 2, frequencies=1), torus=cells, transfer=lambda x: x[:2])
assert near(fewer(0.3), cells(0.3)[:2])

# Flows

forced = systems.ForcedFlow(field=model.saddle, dimension=2, frequencies=[2, 2**0.5], parameters={"rate": 0.3})
check_system(forced, systems.ForcedFlow, dimension=2, parameters={"rate": 0.3}, period=np.pi, forcing=[np.pi * 2**0.5])
whole = solve(forced, whole=True, mean=[0, 0])
assert whole.whole and near(whole.frequencies, [2, 2**0.5]) and near(whole.coefficient((1, 0))[0], 0.5 / (1 + 2j))
assert near(whole.stability().exponents, [0.3, -1], 1e-6) and whole.stability().type == "hyperbolic"
assert isinstance(failure_of(whole.flow), InputError) and near(whole.to_xarray().frequencies.values, [2, 2**0.5])
check_reuse(whole, systems.ForcedFlow, whole=True)
strobed = solve(whole.system, whole=False, mean=[0, 0])
assert not strobed.whole and near(strobed(0.4), whole([0, 0.4]), 1e-8)
assert strobed.flow(samples=4).shape == (2, *strobed.grid, 4) and near(strobed.flow(4)[:, 0, 0], whole([0, 0]), 1e-8)

keys = {"parameters": {"w": 2}, "angles": (), "power": 1, "symplectic": False}
none = dict.fromkeys(("angle_periods", "section", "jacobian", "tangent", "sparsity", "energy"))
duffing = systems.Flow(field=model.duffing, dimension=2, period="2*pi/w", **keys, **none)
check_system(duffing, systems.Flow, dimension=2, period=np.pi, **keys)
response = solve(duffing, dimension=0, whole=True, mean=[0, 0])
assert near(response(0), load("stroboscopic_point.h5").points) and near(response.frequencies, [2])

oscillators = systems.Flow(model.oscillators, 4, parameters={"mu": 0.25})
check_system(oscillators, systems.Flow, dimension=4, parameters={"mu": 0.25})
both = solve(oscillators, points=np.load("points.npy"), guess_frequencies=[1.01, 1.4], frequencies=[1.01, 1.4])
assert both.whole and near(both.frequencies, [1, 2**0.5]) and near(np.hypot(*both.points[2:]), 0.5)
check_reuse(both, systems.Flow)
orbit = solve(oscillators, dimension=1, periodic=[1, 0, 0, 0], period=6.3)
assert near(orbit.frequencies, [1]) and near(orbit.stability().exponents, [0.25, 0.25, -2], 1e-6)
returning = systems.Flow(model.oscillators, 4, parameters={"mu": 0.25}, section={"coordinate": 1})
check_system(returning, systems.Flow, dimension=4, parameters={"mu": 0.25}, section=up)
cut = solve(returning, start=[1, 0, 0.5, 0], transient=0, iterates=60)
assert near(cut.return_time, np.full(cut.grid, TURN)) and near(cut.rotation, [2**0.5 - 1])

# Families, events and branches

rows = []
limits = {"step": 0.01, "max_step": 0.05, "max_seconds": 3600, "max_tori": 50, "max_points": 1024}
first = solve(standard, rotation=GOLDEN)
family = list(continuation(torus=first, parameter="K", to=0.6, stability=False, progress=rows.append, **limits))
assert near(family[0].parameters["K"], 0.51) and family[-1].parameters == family[-1].system.parameters == {"K": 0.6}
assert rows and list(continuation(family, "K", 0.65))[-1].parameters == {"K": 0.65}
check_reuse(family[-1], systems.StandardMap, rotation=GOLDEN)

point = solve(systems.Map(model.delayed, 2, parameters={"a": 1.9}), dimension=0, periodic=[0.4, 0.4])
assert point.grid == () and point.shift.shape == (0,) and near(point.points, [1 - 1 / 1.9] * 2)
check_reuse(point, systems.Map, dimension=0)
(event,) = (event for each in continuation(point, "a", 2.02, max_step=0.07, stability=True) for event in each.events)
assert (event.kind, event.detail) == ("hopf", "") and near([event.value, event.angle], [2, np.pi / 3], 1e-8)
assert event.interval[0] <= event.value <= event.interval[1] and near(event.interval, [2, 2], 1e-8)
assert isinstance(event.torus, Torus) and near(event.torus.points, [0.5, 0.5], 1e-8)
rows = []
*_, born = branch(event=event, to=2.01, side=-1, stability=False, progress=rows.append, **limits)
assert rows and born.parameters == {"a": 2.01} and born.exponents is None and np.ptp(born.points[0]) > 0.1
assert near(model.delayed(born(1), 2.01), born(1 + born.shift[0]))
assert next(branch(event.torus)).exponents[0] < 0

# Manifolds and connections

saddle = solve(systems.StandardMap(1.0), dimension=0, periodic=[0, 0])
sheets = saddle.manifolds(order=8, tolerance=1e-10)
assert sheets.keys() == {"unstable", "stable"} and saddle.manifolds()["stable"].order == 8
sheet = sheets["unstable"]
assert (sheet.name, sheet.order, sheet.rate, sheet.one_sided, sheet.note) == ("unstable", 8, None, (), "")
assert near(sheet.multiplier, (3 + 5**0.5) / 2) and sheet.error <= 1e-10 and sheet.radius > 0.1
assert sheet.coefficients.shape == (9, 2) and near(sheet.torus.points, saddle.points)
q, p = sheet(s=0, sigma=0.02)
assert near([q + p + np.sin(q), p + np.sin(q)], sheet(0, 0.02 * sheet.multiplier))
found = connections(unstable=sheet, stable=sheets["stable"], time=5, section=None, orbits=64, tolerance=1e-9)
assert min(abs(abs(each.points[0]) - np.pi).min() for each in found) < 1e-8
assert (np.diff([np.ptp(each.times) for each in found]) >= 0).all()
link = pickled(found[0])
assert link.points.shape == (2, len(link.times)) and link.error <= 1e-9
assert near(link.points[:, 0], sheet(*link.departure).ravel())
assert near(np.sin((link.points[:, -1] - sheets["stable"](*link.arrival).ravel()) / 2), 0)

sheet = whole.manifolds(order=2)["unstable"]
assert (sheet.multiplier, sheet.one_sided) == (None, (False, False)) and near(sheet.rate, 0.3)
assert near(sheet.coefficients[0], whole.points) and near(abs(sheet([1, 2], 0.01) - whole([1, 2])), [0, 0.01])

top = solve(systems.Flow(model.pendulum, 2, angles=[0]), dimension=0, periodic=[0.1, 0])
sheets, bottom = top.manifolds(), systems.Section(0, np.pi)
assert sheets["stable"].order == 10 and near(sheets["stable"].rate, -1)
grown = pickled(sheets["unstable"].grow(time=5, section=bottom, orbits=2, samples=20))
assert (grown.points.shape, grown.times.shape) == ((2, 2, 1, 20), (2, 1, 20))
assert near(grown.points[:, 0, 0, -1], [np.pi, 2], 1e-8) and near(grown.times[1, 0, -1], 5)
assert near(grown.points[..., 0].reshape(2, -1), sheets["unstable"](grown.s, grown.sigma).reshape(2, -1))
(link,) = connections(sheets["unstable"], sheets["stable"], 5, section={"coordinate": 1, "value": 1}, orbits=2)
assert near(link.points[1] ** 2 / 2 + np.cos(link.points[0]), 1, 1e-8)

# Pictures

ax = plt.subplots()[1]
assert plot(curve, "portrait", ax, coordinates=["q", "p"], iterates=20) is ax and ax.has_data()
assert plot(source="curve.h5", kind="spectrum", ax=None).has_data()
assert plot(coupled, "projection", coordinates=("q1", "q2", "p1"), color_by="p2").has_data()
assert plot(top, "manifold", manifold="unstable", time=3, section=bottom, orbits=2).has_data()
assert plot(["curves", "doubled"], "family").has_data()
for torus, kind in ((curve, "history"), (circle, "multipliers"), (cells, "field"), (cut, "flow")):
    assert plot(torus, kind).has_data(), kind

# Failures

failure = failure_of(solve, systems.StandardMap(0.9), rotation=GOLDEN, grid=32)
assert isinstance(failure, NoTorus) and isinstance(failure, RuntimeError) and failure.detail and failure.advice
assert (failure.status, failure.torus.status, failure.torus.grid) == ("under-resolved", "under-resolved", (32,))
again = pickled(failure)
assert (again.status, again.detail, again.advice) == (failure.status, failure.detail, failure.advice)
assert failure.breakup is again.torus is None
failure = failure_of(list, continuation(first, "K", 0.9, max_tori=1, step=0.01))
assert failure.status == "budget" and near(failure.torus.parameters["K"], 0.51)
failure = pickled(failure_of(list, continuation(first, "K", 1, max_points=4096)))
assert failure.status == "breakup" and abs(failure.breakup.value - 0.971635) <= failure.breakup.uncertainty < 0.02
assert failure_of(curve.manifolds).status == "no-manifold"
failure = pickled(failure_of(solve, standard, rotation=GOLDEN, tolerance=-1))
assert isinstance(failure, InputError) and isinstance(failure, ValueError) and "tolerance" in str(failure)
