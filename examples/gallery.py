"""Remakes the pictures in docs/images, or some elsewhere: `./run python examples/gallery.py [DIR [NAME...]]`."""

import io
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import newtori
from newtori import systems

HERE = Path(__file__).resolve().parent


def save(ax, path):
    """As a PNG, cut to 256 colours if it would be large."""
    drawn = io.BytesIO()
    ax.figure.savefig(drawn, format="png", dpi=130)
    image = Image.open(drawn).convert("RGB")
    image.save(path, optimize=True)
    if path.stat().st_size > 145_000:
        image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)
    print(path)


def golden_curve():
    return newtori.plot(newtori.solve(systems.StandardMap(K=0.9), rotation=newtori.GOLDEN))


def coupled_2torus():
    maps = systems.CoupledStandardMaps(eps=[0.07, 0.1], coupling=0.004)
    return newtori.plot(newtori.solve(maps, rotation=[newtori.GOLDEN, (3**0.5 - 1) / 2]))


def kuramoto_sivashinsky():
    return newtori.plot(newtori.solve(systems.KuramotoSivashinsky(L=40.95), tolerance=1e-8))


def quasi_halo():
    halo = [0.8237950626121553, 0, 0.04918492457846207, 0, 0.15882975223985699, 0]
    return newtori.plot(
        newtori.solve(systems.RestrictedThreeBody(mu=0.012154535289174722), periodic=halo, amplitude=0.02)
    )


def diagram():
    with tempfile.TemporaryDirectory() as scratch:
        for words in (
            ["continue", HERE / "langford.toml", "-o", "orbits"],
            ["branch", "orbits", "--event", "0", "-o", "tori"],
        ):
            subprocess.run([sys.executable, "-m", "newtori", *words, "-q"], cwd=scratch, env=os.environ, check=True)
        return newtori.plot([Path(scratch, "orbits"), Path(scratch, "tori")])


def lunar_transfer():
    script = runpy.run_path(str(HERE / "lunar_transfer.py"))
    tori, orbits = script["transfers"]()
    return script["drawn"](tori, orbits[0])


def navier_stokes():
    box = runpy.run_path(str(HERE / "navier_stokes.py"))["Box"](32)
    return box.drawn(box.solved(tolerance=1e-5))


folder = Path(sys.argv[1]) if sys.argv[1:] else HERE.parent / "docs" / "images"
folder.mkdir(parents=True, exist_ok=True)
for picture in (golden_curve, coupled_2torus, kuramoto_sivashinsky, quasi_halo, diagram, lunar_transfer, navier_stokes):
    if picture.__name__ in sys.argv[2:] or not sys.argv[2:]:
        save(picture(), folder / f"{picture.__name__}.png")
