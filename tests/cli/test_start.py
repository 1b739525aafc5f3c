"""What the program imports as it starts."""

from support import EXAMPLES, python, solved

MODEL = """
import numpy as np
import pyfftw
from pyfftw.interfaces import numpy_fft

assert pyfftw.interfaces.numpy_fft is numpy_fft and numpy_fft.rfft([1.0, 1.0])[0] == 2


def image(x, theta):
    return x / 2 + np.cos(theta[0])
"""


def test_a_small_map_is_solved_without_scipys_fft(tmp_path):
    done = python("-X", "importtime", "-m", "newtori", "solve", EXAMPLES / "golden_curve.toml", "-o", tmp_path / "t.h5")
    assert done.returncode == 0 and "h5py" in done.stderr and "scipy.fft" not in done.stderr


def test_a_model_has_all_of_pyfftw(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    case = '[system]\nfile = "model.py"\nmap = "image"\ndimension = 1\nfrequencies = 1\n[guess]\nmean = 0'
    (tmp_path / "case.toml").write_text(case)
    assert solved(tmp_path / "case.toml", tmp_path / "t.h5")["error"] < 1e-10
