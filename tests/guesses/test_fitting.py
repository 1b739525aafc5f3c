"""The fitter, on samples of random analytic tori. `python tests/guesses/test_fitting.py COUNT` tries more of them."""

import sys

import numpy as np
import pytest

from newtori.arrays import wrap
from newtori.equations import lattice
from newtori.guesses import fitting
from newtori.guesses.samples import Samples
from newtori.systems import Map


def outcome(seed):
    """The errors of the shift and of the torus, between the orbit's points too, in units of what is allowed."""
    random = np.random.default_rng(seed)
    m = 1 + seed % 3
    n, noise = (500, 3000, 8000)[m - 1], random.choice([0, 1e-6, 1e-4])
    decay, shift = random.uniform(0.05, (0.8, 0.5, 0.25)[m - 1], m), np.sort(random.uniform(0.1, 3, m))
    k = lattice(m, (60, 24, 8)[m - 1])
    sizes = np.prod(decay ** abs(k), axis=1) / (decay ** (k != 0)).prod(axis=1) ** (1 / (k != 0).sum(axis=1))
    k, sizes = k[sizes > 1e-8], sizes[sizes > 1e-8]
    terms = sizes * np.exp(2j * np.pi * random.random((2 * m + 1, len(k))))

    def torus(k, terms, s):
        return (terms @ np.exp(1j * k @ s)).real

    points = torus(k, terms, np.outer(shift, np.arange(n))) + noise * random.standard_normal((2 * m + 1, n))
    orbit = Samples(Map(lambda x: x, 2 * m + 1).model, points, np.ones(2 * m + 1))
    fit = fitting.torus(orbit, np.empty(0), range(1, 4), 1e-6)
    if fit is None or len(fit.shift) != m:
        return np.inf, np.inf
    order = np.argsort(abs(wrap(fit.shift)))
    s, own = random.uniform(0, 7, (m, 50)), np.empty((m, 50))
    own[order] = s * np.sign(wrap(fit.shift))[order, None]
    miss = abs(torus(fit.k, orbit.completed(fit, np.empty(0)).terms, own) - torus(k, terms, s)).max()
    return abs(abs(wrap(fit.shift))[order] - shift).max() / (1e-6 + fit.ambiguity / 10), miss / (
        1e-2 + 10 * fit.ambiguity
    )


@pytest.mark.parametrize("seed", range(18))
def test_a_random_torus_is_recovered_in_its_plain_basis(seed):
    assert max(outcome(seed)) < 1


if __name__ == "__main__":
    print({seed: found for seed in range(int(sys.argv[1])) if not max(found := outcome(seed)) < 1})
