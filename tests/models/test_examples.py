"""The examples of flows and user systems under mpiexec, each confirmed from its file by h5py, NumPy and SciPy alone."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import GOLDEN_SHIFT, solved

TURN = 2 * np.pi
MU = 0.012154535289174722
pytestmark = pytest.mark.parametrize("ranks", [1, 2])


class Result:
    def __init__(self, case, folder, ranks, *overrides):
        solved(case, folder / "torus.h5", *overrides, ranks=ranks)
        with h5py.File(folder / "torus.h5") as file:
            points, self.shift, self.winding = (file[name][...] for name in ("points", "shift", "winding"))
            self.times = file["return_time"][...] if "return_time" in file else None
            self.parameters, self.error = dict(file["parameters"].attrs), file.attrs["error"]
        grid = points.shape[1:]
        s = np.array(np.meshgrid(*(TURN * np.arange(n) / n for n in grid), indexing="ij"))
        self.k = np.reshape(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid), indexing="ij"), (len(grid), -1))
        self.modes = np.fft.fftn(points - np.tensordot(self.winding, s, 1), axes=range(1, points.ndim), norm="forward")

    def sample(self, count):
        """Random points of the torus, and where they should go."""
        s = np.random.default_rng(1).uniform(0, TURN, (len(self.shift), count))
        flat = self.modes.reshape(len(self.modes), -1)
        return [(flat @ np.exp(1j * self.k.T @ at)).real + self.winding @ at for at in (s, s + self.shift[:, None])]

    def miss(self, image, count=500):
        x, target = self.sample(count)
        gap = np.array(image(x)) - target
        wound = self.winding.any(axis=1)
        gap[wound] = (gap[wound] + np.pi) % TURN - np.pi
        return abs(gap).max()


def flow(field, time, coordinate=None, value=0.0):
    """The map over `time`, or to the last upward crossing of a section before it."""

    def crossing(t, x):
        return x[coordinate or 0] - value

    def one(x):
        found = solve_ivp(field, (0, time), x, "DOP853", events=crossing, rtol=1e-13, atol=1e-14)
        return found.y[:, -1] if coordinate is None else found.y_events[0][-1]

    crossing.direction = 1
    return lambda points: np.transpose([one(x) for x in points.T])


def kuramoto_sivashinsky(t, a):
    odd, kappa = np.concatenate([-a[::-1], [0], a]), TURN / 40.95 * np.arange(1, len(a) + 1)
    return (kappa**2 - kappa**4) * a - kappa * np.convolve(odd, odd)[2 * len(a) + 1 : 3 * len(a) + 1]


@pytest.mark.parametrize(
    ("modes", "shift", "slack", "mean", "digits", "extremes"),
    [
        (16, 0.5914050029, 1e-8, 24.18040078, 1e-8, (23.87725, 24.40068)),
        (32, 0.488885, 2e-6, 24.147688, 1e-6, (23.92356, 24.30193)),
    ],
)
def test_kuramoto_sivashinsky_from_nothing_but_its_length(tmp_path, ranks, modes, shift, slack, mean, digits, extremes):
    result = Result("kuramoto_sivashinsky.toml", tmp_path, ranks, f"parameters.modes={modes}")
    assert result.shift == pytest.approx([shift], abs=slack)
    assert result.times.mean() == pytest.approx(mean, abs=digits)
    times = np.fft.irfft(np.fft.rfft(result.times, norm="forward"), 4096, norm="forward")
    # The reference range is that of a sample, so it lies just inside the true one.
    assert (times.min(), times.max()) == pytest.approx(extremes, abs=1e-4)
    assert result.miss(flow(kuramoto_sivashinsky, 25, 0, 0.06), 1) < 2e-10


@pytest.mark.parametrize(("eps", "first_mode"), [(0.02, 0.0955537288146), (0.026, 0.1251956538848)])
def test_forced_pendulum(tmp_path, ranks, eps, first_mode):
    result = Result("forced_pendulum.toml", tmp_path, ranks, f"parameters.eps={eps}")
    assert abs(result.modes[0, 1]) == pytest.approx(first_mode, abs=1e-10)
    assert result.miss(flow(lambda t, x: (x[1], -eps * (np.sin(x[0]) + np.sin(x[0] - t))), TURN), 8) < 2e-10


def test_henon_heiles(tmp_path, ranks):
    result = Result("henon_heiles.toml", tmp_path, ranks)
    assert result.shift == pytest.approx([1.14693168845733], abs=1e-10)
    assert result.times.mean() == pytest.approx(6.184588386968, abs=1e-10)
    x, y, px, py = result.sample(500)[0]
    assert abs((px**2 + py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3 - 1 / 12).max() < 1e-10

    def field(t, z):
        return z[2], z[3], -z[0] * (1 + 2 * z[1]), z[1] ** 2 - z[1] - z[0] ** 2

    assert result.miss(flow(field, 7, 0), 8) < 2e-10


def test_a_circle_with_a_free_shift(tmp_path, ranks):
    result = Result("free_shift.toml", tmp_path, ranks)
    assert result.miss(lambda x: (x[1], 2.1 * x[1] * (1 - x[0]))) < 2e-10
    assert np.ptp(result.sample(100)[0][0]) > 0.3


def test_a_circle_with_a_free_parameter(tmp_path, ranks):
    def image(x):
        p = 0.8 * x[1] + result.parameters["drift"] + 0.6 * np.sin(x[0])
        return x[0] + p, p

    result = Result("free_parameter.toml", tmp_path, ranks)
    assert result.shift == pytest.approx([GOLDEN_SHIFT], abs=1e-15)
    assert result.miss(image) < 2e-10


def test_a_two_torus_with_both_shifts_free(tmp_path, ranks):
    def image(x):
        p = x[2:] / 2 + [[1.94], [1.15]] + 0.2 * np.sin(x[:2]) + 0.05 * np.sin(x[0] - x[1])
        return np.vstack([x[:2] + p, p])

    result = Result("dissipative_2torus.toml", tmp_path, ranks)
    assert result.winding.tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]
    assert result.miss(image) < 2e-10


def test_quasi_halo(tmp_path, ranks):
    masses, places = np.array([1 - MU, MU]), np.array([[-MU, 0, 0], [1 - MU, 0, 0]])

    def field(t, z):
        arms = z[:3] - places
        gravity = -(masses / np.linalg.norm(arms, axis=1) ** 3) @ arms
        return np.concatenate([z[3:], gravity + np.array([z[0] + 2 * z[4], z[1] - 2 * z[3], 0])])

    def jacobi(z):
        return z[0] ** 2 + z[1] ** 2 + 2 * (masses / np.linalg.norm(z[:3] - places, axis=1)).sum() - z[3:] @ z[3:]

    result = Result("quasi_halo.toml", tmp_path, ranks)
    halo = np.array([0.8237950626121553, 0, 0.04918492457846207, 0, 0.15882975223985699, 0])
    points = result.sample(200)[0]
    assert np.ptp([jacobi(z) for z in [halo, *points.T]]) < 1e-9
    assert np.linalg.norm(points.std(axis=1)) == pytest.approx(0.005, rel=0.1)
    assert max(result.error, result.miss(flow(field, 3, 1), 4)) < 1e-9
