"""The same answers on more ranks than cores, with no work done twice and no file written through one rank."""

import os
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from support import on_ranks

import newtori
from newtori import InputError
from newtori.files import hdf, result
from newtori.grid import Team
from newtori.linear.preconditioners.shifts import Shifts
from newtori.systems import Flow, ForcedMap


def rod(t, x):
    """A van der Pol oscillator, shaken, at the end of a rod."""
    heat = 30 * np.diff(np.pad(x[2:], ((1, 1), (0, 0))), 2, axis=0) - x[2:] + 0.3 * x[0] - 0.1 * x[2:] ** 3
    return np.vstack([x[1], 0.3 * (1 - x[0] ** 2) * x[1] - x[0] + 0.1 * x[2] + 0.2 * np.cos(2.3 * t), heat])


def answers(folder):
    team, centres, factored = Team.of(), set(), Shifts._factored

    def noted(self, centre):
        centres.add(float(centre))
        return factored(self, centre)

    with mock.patch.object(Shifts, "_factored", noted), mock.patch.object(hdf, "PARALLEL_FROM", 0):
        torus = newtori.solve(
            Flow(rod, 66, period=2 * np.pi / 2.3), whole=True, start=2 * np.eye(66)[0], tolerance=1e-6
        )
        shifts = [centre for own in team.allgather(centres) for centre in own]
        found = torus.stability(1)
        torus.save(f"{folder}/{team.size}.h5")
    facts = {"frequency": torus.frequencies[0], "exponent": [found.exponents[0], found.exponent_errors[0]]}
    return facts | {"square": float((torus.points**2).mean()), "shifts": shifts, "type": found.type}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("ranks")


@pytest.fixture(scope="module")
def alone(folder):
    return on_ranks(1, answers, str(folder))


@pytest.mark.parametrize("ranks", [2, 3, 8, 16])
def test_a_large_torus_and_its_exponent_are_the_same_and_its_shifts_are_factored_once(alone, folder, ranks):
    facts = on_ranks(ranks, answers, str(folder))
    assert facts["frequency"] == pytest.approx(alone["frequency"], abs=1e-7)
    assert facts["square"] == pytest.approx(alone["square"], abs=1e-6) and facts["type"] == "attracting"
    assert abs(facts["exponent"][0] - alone["exponent"][0]) <= facts["exponent"][1] + alone["exponent"][1] < 1e-3
    # A mode may change its owner with the grid.
    assert ranks <= len(facts["shifts"]) <= 1.25 * len(set(facts["shifts"]))
    assert (newtori.load(folder / f"{ranks}.h5").points ** 2).mean() == pytest.approx(facts["square"], abs=1e-13)


def written(folder):
    """Saves and amends a torus from all ranks at once, and fails to do so on a full disk."""
    team, path = Team.of(), Path(folder, "together.h5")
    system = ForcedMap(
        lambda x, theta: [x[0] / 2 + np.cos(theta[0]), 3 * x[1] + np.sin(x[0] + theta[1])], 2, frequencies=[1.0, 2**0.5]
    )
    torus = newtori.solve(system, mean=[0, 0], grid=[20, 14], tolerance=1e-3)
    torus.stability(2)
    torus.save(Path(folder, "by-leader.h5"))
    with mock.patch.object(hdf, "PARALLEL_FROM", 0), mock.patch.object(Team, "in_turn", None):
        newtori.solve(system, mean=[0, 0], grid=[20, 14], tolerance=1e-3).save(path)
        with mock.patch("shutil.copyfileobj", None):
            result.amend(path, torus._record)
        before = path.read_bytes()
        with mock.patch("os.posix_fallocate", side_effect=OSError(28, os.strerror(28)), create=True):
            for write in (result.write, result.amend):
                with pytest.raises(InputError, match=r"No space left.*unchanged"):
                    write(path, torus._record)
    return not team.any(path.read_bytes() != before)


@pytest.mark.parametrize("ranks", [2, 3])
def test_all_ranks_write_what_the_leader_would_and_a_full_disk_changes_nothing(tmp_path, ranks):
    assert on_ranks(ranks, written, str(tmp_path))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["by-leader.h5", "together.h5"]
    with h5py.File(tmp_path / "by-leader.h5") as one, h5py.File(tmp_path / "together.h5") as other:
        assert one["bundles"].shape == (2, 2, 20, 14)
        for name in ("points", "bundles", "exponents"):
            assert np.array_equal(one[name][()], other[name][()])
