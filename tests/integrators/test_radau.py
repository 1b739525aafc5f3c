"""The implicit steps against SciPy's explicit ones."""

import numpy as np
from scipy.integrate import solve_ivp

from newtori.integrators import radau


def duffing(t, x):
    return x[1], x[0] - x[0] ** 3 - 0.1 * x[1] + 0.3 * np.cos(1.2 * t)


def reference(x, time):
    return np.array([solve_ivp(duffing, (0, time), y, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1] for y in x.T]).T


X = np.random.default_rng(0).uniform(-1, 1, (2, 7))


def test_the_implicit_steps_have_the_order_nine():
    def jacobian(t, x):
        return np.array([[0 * x[0], 1 + 0 * x[0]], [1 - 3 * x[0] ** 2, -0.1 + 0 * x[0]]])

    method = radau.Radau(lambda t, y: np.array(duffing(t, y[:, 0]))[:, None], jacobian, np.ones(2))
    errors = [
        abs(method.integrate(X[:, None], 3.0, np.linspace(0, 1, n))[:, 0] - reference(X, 3)).max() for n in (5, 9)
    ]
    assert 2**8 < errors[0] / errors[1] < 2**11
