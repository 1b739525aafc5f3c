"""Incompressible flow in a periodic box, stirred with two frequencies, as a pseudo-spectral code for the vorticity.

Its J is full, so it names a resolvent: viscosity and drag alone, which an FFT inverts. `python navier_stokes.py 64`
has 4096 states.
"""

import sys

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp

import newtori

FREQUENCIES = np.array([1, newtori.GOLDEN])
DRAG = 0.1


class Box:
    """A mesh of `side`² points on [0, 2π)². Fields have the shape (side, side, n), for n states at once."""

    def __init__(self, side):
        self.side, waves = side, np.rint(fft.fftfreq(side) * side)
        x, y = 2 * np.pi / side * np.indices((side, side))[..., None]
        self.stirring = 0.15 * np.cos(2 * y) + 0.09 * np.sin(x + 0.3), np.cos(x + y) / 2, np.sin(2 * x - y + 1) / 2
        self.squares = np.add.outer(waves**2, waves**2)[..., None]
        self.half = np.s_[:, : side // 2 + 1]  # the modes of a real field
        kx, ky = (k[self.half][..., None] for k in np.meshgrid(waves, waves, indexing="ij"))
        self.unaliased = np.maximum(abs(kx), abs(ky)) < side / 3
        self.d_dx, self.d_dy = 1j * kx * self.unaliased, 1j * ky * self.unaliased

    def on_mesh(self, modes):
        return fft.irfftn(modes, (self.side, self.side), (0, 1))

    def field(self, t, vorticity, theta, viscosity):
        modes, squares = fft.rfftn(vorticity.reshape(self.side, self.side, -1), axes=(0, 1)), self.squares[self.half]
        stream = modes / np.where(squares, squares, 1)
        u, v = self.on_mesh(self.d_dy * stream), -self.on_mesh(self.d_dx * stream)
        source = self.stirring[0] + self.stirring[1] * np.cos(theta[0]) + self.stirring[2] * np.cos(theta[1])
        source = source - u * self.on_mesh(self.d_dx * modes) - v * self.on_mesh(self.d_dy * modes)
        change = self.unaliased * fft.rfftn(source, axes=(0, 1)) - (viscosity * squares + DRAG) * modes
        return self.on_mesh(change).reshape(vorticity.shape)

    def resolvent(self, z, r, viscosity):
        modes = fft.fftn(r.reshape(self.side, self.side, -1), axes=(0, 1))
        return fft.ifftn(modes / (z + viscosity * self.squares + DRAG), axes=(0, 1)).reshape(r.shape)

    def solved(self, viscosity=0.05, tolerance=1e-8):
        d, parameters = self.side**2, {"viscosity": viscosity}
        system = newtori.systems.ForcedFlow(
            self.field, d, frequencies=FREQUENCIES, resolvent=self.resolvent, parameters=parameters
        )
        return newtori.solve(system, whole=True, mean=np.zeros(d), tolerance=tolerance)

    def miss(self, torus, span=20.0):
        """How far from the torus an orbit ends that starts on it."""

        def rate(t, vorticity):
            return self.field(t, vorticity, FREQUENCIES * t, **torus.parameters)

        end = solve_ivp(rate, (0, span), torus(np.zeros(2)), "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
        return abs(end - torus(FREQUENCIES * span)).max()

    def drawn(self, torus, times=(0, 2, 4, 6)):
        """The vorticity and the streamlines at these times, interpolated to a fine mesh. Returns the first axes."""
        from matplotlib.figure import Figure
        from scipy.signal import resample

        figure = Figure((2.6 * len(times) + 0.8, 3.3), layout="constrained")
        panels, x = figure.subplots(1, len(times), sharey=True), np.linspace(0, 2 * np.pi, 160, endpoint=False)
        vorticity = torus(np.outer(FREQUENCIES, times)).reshape(self.side, self.side, -1)
        stream = fft.ifftn(fft.fftn(vorticity, axes=(0, 1)) / np.maximum(self.squares, 1), axes=(0, 1)).real
        vorticity, stream = (resample(resample(each, len(x)), len(x), axis=1).T for each in (vorticity, stream))
        limit = abs(vorticity).max()
        for ax, t, spin, lines in zip(panels, times, vorticity, stream, strict=True):
            colours = ax.pcolormesh(x, x, spin, cmap="RdBu_r", vmin=-limit, vmax=limit)
            ax.contour(x, x, lines, 10, colors="0.25", linewidths=0.5, linestyles="solid")
            ax.set(title=f"t = {t}", xlabel="x", aspect="equal")
        panels[0].set_ylabel("y")
        figure.colorbar(colours, ax=panels, label="vorticity", shrink=0.85)
        return panels[0]


if __name__ == "__main__":
    box = Box(int(sys.argv[1]) if sys.argv[1:] else 32)
    torus = box.solved()
    print(f"{torus}, {torus.seconds:.1f} s, mean square vorticity {(torus.points**2).mean():.11f}")
    print(f"a time integration misses it by {box.miss(torus):.1e}")
