"""Remakes the pictures in docs/images, or in the directory given: `./run python examples/gallery.py [DIR]`."""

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


def save(ax, path):
    """As a PNG, cut to 256 colours if it would be large."""
    drawn = io.BytesIO()
    ax.figure.savefig(drawn, format="png", dpi=130)
    image = Image.open(drawn).convert("RGB")
    image.save(path, optimize=True)
    if path.stat().st_size > 145_000:
        image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)
    print(path)


here = Path(__file__).resolve().parent
folder = Path(sys.argv[1]) if sys.argv[1:] else here.parent / "docs" / "images"
folder.mkdir(parents=True, exist_ok=True)

circle = newtori.solve(systems.StandardMap(K=0.9), rotation=newtori.GOLDEN)
save(newtori.plot(circle), folder / "golden_curve.png")

maps = systems.CoupledStandardMaps(eps=[0.07, 0.1], coupling=0.004)
surface = newtori.solve(maps, rotation=[newtori.GOLDEN, (3**0.5 - 1) / 2])
save(newtori.plot(surface), folder / "coupled_2torus.png")

flame = newtori.solve(systems.KuramotoSivashinsky(L=40.95), tolerance=1e-8)
save(newtori.plot(flame), folder / "kuramoto_sivashinsky.png")

halo = [0.8237950626121553, 0, 0.04918492457846207, 0, 0.15882975223985699, 0]
small = newtori.solve(systems.RestrictedThreeBody(mu=0.012154535289174722), periodic=halo, amplitude=0.005)
*_, large = newtori.continuation(small, "amplitude", to=0.02)
save(newtori.plot(large), folder / "quasi_halo.png")

with tempfile.TemporaryDirectory() as scratch:
    for words in (
        ["continue", here / "langford.toml", "-o", "orbits"],
        ["branch", "orbits", "--event", "0", "-o", "tori"],
    ):
        subprocess.run([sys.executable, "-m", "newtori", *words, "-q"], cwd=scratch, env=os.environ, check=True)
    save(newtori.plot([Path(scratch, "orbits"), Path(scratch, "tori")]), folder / "diagram.png")

transfer = runpy.run_path(str(here / "lunar_transfer.py"))
tori, orbits = transfer["transfers"]()
save(transfer["drawn"](tori, orbits[0]), folder / "lunar_transfer.png")
print(f"the connection's halves meet to {orbits[0].error:.1e}")
