"""An unstable torus of Kuramoto–Sivashinsky on a ring, which no orbit finds.

    u_t = −u u_x − u_xx − u_xxxx + ε sin(2πx/22),    u = Σ a_k exp(2πikx/22) over 0 < |k| ≤ 24.

At ε = 0 there is a relative periodic orbit, u(x + ℓ, T) = u(x, 0), whose translates form a 2-torus. That is the guess
for ε = 0.001, where the frequencies are 0.050118634560 and 0.385031877734.
"""

import numpy as np
from scipy.integrate import solve_ivp

import newtori

LENGTH = 22.0
PERIOD, DRIFT = 16.3148056, 2.8633767
START = np.zeros((2, 14))  # the real and the imaginary parts of a_1 … a_14
START[0, :7] = 0.15847, -0.2141622, 0.4484947, 0.4964695, -0.0440162, -0.0372615, 0.0039849
START[0, 7:] = -0.0034354, 0.0001747, -0.0002385, -0.0009292, -0.0000962, 0.000094, 0.0000079
START[1, :7] = 0.2435862, -0.3387071, 0.079951, -0.0601958, -0.0112202, 0.0095269, -0.0379804
START[1, 7:] = -0.0127426, 0.0035572, 0.0008019, -0.0000667, 0.0000664, -0.0000105, 0.0000143


def modes_of(x):
    """The wavenumbers and the a_k. The state holds their real parts, and then their imaginary ones."""
    real, imaginary = np.split(x, 2)
    return 2 * np.pi / LENGTH * np.arange(1, len(real) + 1)[:, None], real + 1j * imaginary


def in_space(x):
    return np.fft.irfft(np.vstack([0 * x[:1], modes_of(x)[1]]), 5 * len(x) // 3, axis=0, norm="forward")


def terms(x, square):
    k, a = modes_of(x)
    rate = (k**2 - k**4) * a - 0.5j * k * np.fft.rfft(square, axis=0, norm="forward")[1 : len(a) + 1]
    return np.vstack([rate.real, rate.imag])


def field(t, x, eps):
    rate = terms(x, in_space(x) ** 2)
    rate[len(x) // 2] -= eps / 2
    return rate


def tangent(t, x, v, eps):  # a real FFT rules out the complex step
    return terms(v, 2 * in_space(x) * in_space(v))


def translates(modes, shape):
    """The orbit in the frame that drifts with it, moved round the ring: (2 modes, *shape)."""
    times, start = PERIOD * np.arange(shape[1]) / shape[1], np.pad(START, ((0, 0), (0, modes - 14))).ravel()
    k, a = modes_of(
        solve_ivp(field, (0, PERIOD), start, "BDF", times, vectorized=True, args=(0,), rtol=1e-7, atol=1e-9).y
    )
    places = LENGTH * np.arange(shape[0])[:, None] / shape[0] - DRIFT * times / PERIOD
    a = a[:, None] * np.exp(-1j * k[..., None] * places)
    return np.concatenate([a.real, a.imag])


def solved(eps=0.001, modes=24, tolerance=1e-9):
    system = newtori.systems.Flow(field, 2 * modes, parameters={"eps": eps}, tangent=tangent)
    rough = 2 * np.pi * np.array([DRIFT / LENGTH, 1]) / PERIOD
    return newtori.solve(system, points=translates(modes, (64, 32)), guess_frequencies=rough, tolerance=tolerance)


if __name__ == "__main__":
    torus = solved()
    print(torus, f"{torus.seconds:.1f} s")
    print("leading exponents", torus.stability(3).exponents)
