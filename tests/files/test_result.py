import shutil
import stat

import h5py
import numpy as np
import pytest
from support import EXAMPLES, PAPER_ROTATION, RANKS, ROOT, on_ranks, solved

import newtori
from newtori.files.case import read_case
from newtori.files.model import build_system

DATA = ROOT / "tests" / "data"
ATTRIBUTES = (
    "tolerance format_version status error case ranks backend newton_steps gmres_iterations factorizations seconds"
)


def everything(path):
    with h5py.File(path) as file:
        datasets = {name: item[()] for name, item in file.items() if name != "parameters"}
        return datasets, dict(file.attrs), dict(file["parameters"].attrs)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The paper's 2-torus on 1, 2 and 3 ranks, on a grid that they cannot share equally."""
    paths = {ranks: tmp_path_factory.mktemp("result") / "a.h5" for ranks in RANKS}
    for ranks, path in paths.items():
        solved("coupled_2torus.toml", path, "torus.grid=[125, 140]", ranks=ranks)
    return paths


@pytest.mark.parametrize("ranks", RANKS)
def test_h5py_and_numpy_alone_can_check_the_invariance(files, ranks):
    datasets, attributes, parameters = everything(files[ranks])
    points, shift, winding = datasets["points"], datasets["shift"], datasets["winding"]
    assert set(attributes) == set(ATTRIBUTES.split()) and attributes["format_version"] == 1
    assert attributes["case"] == (EXAMPLES / "coupled_2torus.toml").read_text("utf-8")
    assert points.shape == (4, 125, 140) and winding.tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]
    assert shift == pytest.approx(2 * np.pi * np.array(PAPER_ROTATION), abs=1e-15)

    s = np.array(np.meshgrid(*(2 * np.pi * np.arange(n) / n for n in points.shape[1:]), indexing="ij"))
    k = np.array(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in points.shape[1:]), indexing="ij"))
    u = np.fft.fft2(points - np.tensordot(winding, s, 1))
    ahead = np.fft.ifft2(u * np.exp(1j * np.tensordot(shift, k, 1))).real
    ahead += np.tensordot(winding, s + shift[:, None, None], 1)
    q, p = points[:2], points[2:]
    p = p + parameters["eps"][:, None, None] * np.sin(q) + parameters["coupling"] * np.sin(q.sum(axis=0))
    assert abs(np.concatenate([q + p, p]) - ahead).max() < 1e-12


def copied(source, target):
    newtori.load(source).save(target)


@pytest.mark.parametrize("ranks", RANKS[1:])
def test_one_torus_gives_the_same_file_on_any_number_of_ranks(files, tmp_path, ranks):
    on_ranks(ranks, copied, str(files[1]), str(tmp_path / "a.h5"))
    (first, attributes, _), (other, same_attributes, _) = everything(files[1]), everything(tmp_path / "a.h5")
    assert other.keys() == first.keys() == everything(files[ranks])[0].keys() and same_attributes == attributes
    assert abs(other.pop("points") - first["points"]).max() < 1e-13
    assert all(np.array_equal(other[name], first[name]) for name in other)


@pytest.mark.parametrize("name", ["standard_map.h5", "henon_heiles.h5", "kuramoto_sivashinsky.h5"])
def test_loading_and_saving_changes_nothing(tmp_path, name):
    newtori.load(DATA / name).save(tmp_path / name)
    (old, *old_attributes), (new, *new_attributes) = everything(DATA / name), everything(tmp_path / name)
    assert new_attributes[0].pop("tolerance") == 1e-10
    assert new_attributes == old_attributes and new.keys() == old.keys()
    assert abs(new.pop("points") - old["points"]).max() < 1e-14
    assert all(np.array_equal(new[key], old[key]) for key in new.keys() - {"details"})


def test_format_1_of_a_map_opens():
    torus = newtori.load(DATA / "standard_map.h5")
    assert (torus.status, torus.parameters, torus.return_time) == ("converged", {"K": 0.5}, None)
    assert abs(torus.coefficient(1)[0]) == pytest.approx(0.0721297424491, abs=1e-10)
    assert torus.verify() < 1e-10


def test_format_1_of_a_return_map_opens():
    tables = read_case(EXAMPLES / "henon_heiles.toml").tables
    torus = newtori.load(DATA / "henon_heiles.h5", system=build_system(tables["system"], {}))
    assert (torus.shift[0], torus.energy) == pytest.approx((1.14693168846, 1 / 12), abs=1e-10)
    assert torus.return_time.shape == torus.grid and torus.verify() < 1e-10
    with pytest.raises(newtori.InputError, match="dimension"):
        newtori.load(DATA / "henon_heiles.h5", system=newtori.systems.StandardMap(K=1))


def test_format_1_with_multipliers_opens():
    torus = newtori.load(DATA / "kuramoto_sivashinsky.h5")
    assert torus.shift[0] == pytest.approx(0.5914050029, abs=1e-8) and torus.return_time.shape == torus.grid
    assert torus.multipliers.dtype == complex and torus.multipliers == pytest.approx([0.9593995826], abs=1e-9)


def test_opening_a_result_does_not_run_its_model(tmp_path):
    (tmp_path / "tests" / "data").mkdir(parents=True)
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples" / "henon_heiles.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    torus = newtori.load(shutil.copy(DATA / "henon_heiles.h5", tmp_path / "tests" / "data"))
    assert torus._record.source.tables["system"]["file"] == str(tmp_path / "examples" / "henon_heiles.py")
    with pytest.raises(newtori.InputError, match="system="):
        torus.verify()
    assert torus(0.5).shape == (4,) and not (tmp_path / "ran").exists()


def test_saving_follows_a_link_and_keeps_permissions(tmp_path):
    (tmp_path / "real.h5").touch(0o600)
    (tmp_path / "link.h5").symlink_to("real.h5")
    newtori.load(DATA / "standard_map.h5").save(tmp_path / "link.h5")
    assert (tmp_path / "link.h5").is_symlink() and newtori.load(tmp_path / "real.h5").status == "converged"
    assert stat.S_IMODE((tmp_path / "real.h5").stat().st_mode) == 0o600
