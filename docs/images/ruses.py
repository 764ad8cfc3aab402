"""Redraw the pictures of docs/selection-effects.md: python docs/images/ruses.py"""

import io
import tomllib
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from frailtyfit.cli.analyses import ruses
from frailtyfit.data.bundled import bundled

HERE = Path(__file__).parent

if __name__ == "__main__":
    settings = tomllib.loads((bundled("models") / "ruses.toml").read_text(encoding="utf-8"))
    del settings["kind"]
    gallery = ruses.run(settings, HERE)
    for name, section in zip(settings["ruses"], gallery.sections, strict=True):
        picture, file = section.parts[-1], io.BytesIO()
        figure = Figure(picture.size, dpi=90, layout="constrained")
        picture.draw(figure)
        figure.savefig(file, format="png")
        # A small palette keeps each file to a few kilobytes.
        small = Image.open(file).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE)
        small.save(HERE / f"ruse-{name}.png", optimize=True)
        print(name, *gallery.results[name]["findings"])
