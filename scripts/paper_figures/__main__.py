"""Redraw the paper's figures, and print what they measure."""

import argparse
import warnings
from importlib import import_module
from pathlib import Path

import xarray as xr
from PIL import Image

from . import NAMES


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/figures", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs/figures")
    parser.add_argument("--numbers", type=Path, help="a folder to keep results in, and reuse from")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(NAMES):
        parser.error(f"there is no figure {name!r}. Choose from {', '.join(NAMES)}.")
    for folder in filter(None, (arguments.output, arguments.numbers)):
        folder.mkdir(parents=True, exist_ok=True)

    # The paper judges a bare series by its residual alone, and so do these figures.
    warnings.filterwarnings("ignore", ".* misses rtol .* Use sweep")
    for name in arguments.names or NAMES:
        module = import_module(f".{name}", __package__)
        kept = arguments.numbers and arguments.numbers / f"{name}.nc"
        if kept and kept.exists():
            data = xr.load_dataset(kept, engine="h5netcdf")
        else:
            data = module.compute()
            if kept:
                data.to_netcdf(kept, engine="h5netcdf")
        path = arguments.output / f"{name}.png"
        module.draw(data).savefig(path, dpi=110)
        # A palette makes the file a third of the size.
        Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path, optimize=True)
        print(path, *module.describe(data), sep="\n  ")


main()
