"""A program written for release 0.1.0, which uses every public name and argument. It must keep running."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
from model import damped, forced, van_der_pol
from mpi4py import MPI

import newtori
from newtori import GOLDEN, InputError, NoTorus, Torus, continuation, load, plot, solve, systems

rows = []
curve = solve(
    systems.StandardMap(K=0.5),
    rotation=GOLDEN,
    winding=[[1], [0]],
    grid=256,
    modes=100,
    mean=[0, 3.9],
    tolerance=1e-11,
    preconditioner="frame",
    max_points=4096,
    max_steps=30,
    step=1.0,
    stopping="off-grid",
    comm=MPI.COMM_WORLD,
    progress=rows.append,
)
assert isinstance(curve, Torus) and isinstance(curve.system, systems.System) and newtori.__version__
assert (curve.status, curve.grid, curve.parameters, curve.energy) == ("converged", (256,), {"K": 0.5}, None)
assert abs(abs(curve.coefficient(1)[0]) - 0.0721297424491) < 1e-11
assert curve.error <= 1e-11 and curve.verify() <= 1e-11
assert np.allclose([curve.shift[0] / (2 * np.pi), curve.rotation[0], curve.frequencies[0] / (2 * np.pi)], GOLDEN)
assert curve.winding.tolist() == [[1], [0]] and curve.return_time is None and curve.multipliers is None
assert curve.points.shape == (2, 256) and np.allclose(curve(0.0), curve.points[:, 0])
assert curve.newton_steps >= 1 <= curve.factorizations <= curve.gmres_iterations and curve.seconds > 0
assert tuple(rows) == curve.history and rows[0]._fields == ("tau", "step", "residual", "iterations", "points")

curve.save("curve.h5")
assert np.allclose(load("curve.h5", comm=MPI.COMM_WORLD).points, curve.points)
assert solve(systems.StandardMap(0.6), shift=curve.shift, torus="curve.h5").status == "converged"
options = {"step": 0.01, "max_step": 0.05, "max_seconds": 100, "max_tori": 50, "max_points": 1024, "progress": None}
family = list(continuation(solve(systems.StandardMap(0.5), rotation=GOLDEN), "K", to=0.6, **options))
assert list(continuation(family, parameter="K", to=0.65))[-1].parameters == {"K": 0.65}
assert solve(systems.StandardMap(0.5), rotation=GOLDEN, grid=64, stopping="paper").status == "unverified"


def jacobian(x, K, drift):
    return [[1 + K * np.cos(x[0]), 0.8], [K * np.cos(x[0]), 0.8]]


parameters = {"K": 0.3, "drift": 0.78}
own = systems.Map(damped, dimension=2, parameters=parameters, angles=[0], jacobian=jacobian, symplectic=False)
circle = solve(own, rotation=GOLDEN, free="drift", mean=[0, 3.88])
found = circle.stability(count=1)
assert (found.type, found.bundles.shape) == ("attracting", (1, 2, *circle.grid)) and found.errors[0] < 1e-8
assert np.allclose([found.multipliers[0], circle.multipliers[0]], 0.8)
circle.save("circle.h5")
assert load("circle.h5", system=own).verify() < 1e-10
iterates = circle(np.arange(300) * circle.shift[0])
assert np.allclose(solve(circle.system, orbit=iterates, free=["shift"]).rotation, GOLDEN)

saddle = solve(systems.ForcedMap(forced, 2, frequencies=2 * np.pi * GOLDEN, parameters={"a": 0.5}), mean=[0, 0])
assert saddle.stability().type == "hyperbolic"
driven = systems.Flow(field=van_der_pol, dimension=2, period=2 * np.pi / 1.7)
assert solve(driven, start=[2, 0], transient=20, iterates=100, tolerance=1e-6).flow(samples=4).shape[::2] == (2, 4)
linear = systems.ForcedFlow(lambda t, x, theta: np.cos(theta[1]) - x, 1, frequencies=[1, 2**0.5])
assert abs(abs(solve(linear, mean=0).coefficient(1)[0]) - 0.5 / 3**0.5) < 1e-9


def twist(x):
    turn = 1 + (x[0] ** 2 + x[1] ** 2) / 10
    return np.cos(turn) * x[0] + np.sin(turn) * x[1], np.cos(turn) * x[1] - np.sin(turn) * x[0]


level = solve(systems.Map(twist, 2, energy=lambda x: x[0] ** 2 + x[1] ** 2), start=[1, 0], energy=1.21)
assert abs(level.shift[0] - 1.121) < 1e-9

section = systems.Section(coordinate=1, value=0.0, direction="up")
point = [0.8237950626121553, 0, 0.04918492457846207, 0, 0.15882975223985699, 0]
halo = solve(systems.RestrictedThreeBody(mu=0.012154535289174722, section=section), periodic=point, amplitude=1e-4)
assert abs(halo.return_time.mean() - 2.758) < 1e-3 and 3 < halo.energy < 3.2
assert solve(systems.ForcedPendulum(eps=0.01), rotation=GOLDEN).status == "converged"
assert len(solve(systems.CoupledStandardMaps(eps=[0.01, 0.02], coupling=1e-3), rotation=[GOLDEN, 0.75**0.5]).grid) == 2
assert abs(solve(systems.KuramotoSivashinsky(L=40.95, modes=16), tolerance=1e-7).shift[0] - 0.591405) < 1e-5

assert plot(curve, "portrait", plt.subplots()[1], coordinates=["q", "p"], iterates=20).has_data()
assert plot(source="curve.h5", kind="spectrum", ax=None, color_by=None).has_data()
try:
    solve(systems.StandardMap(0.9), rotation=GOLDEN, grid=32)
    raise AssertionError
except NoTorus as failure:
    assert (failure.status, failure.torus.grid, failure.breakup) == ("under-resolved", (32,), None)
    assert failure.detail and pickle.loads(pickle.dumps(failure)).advice == failure.advice
assert issubclass(InputError, ValueError) and issubclass(NoTorus, RuntimeError)
