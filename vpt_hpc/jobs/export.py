"""A result as a figure file, or as CSV with one row a point."""

import io
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, unknown_name
from ..figures.plot import draw
from .files import write_atomically

_ROWS_AT_A_TIME = 20_000


def write_figure(data: xr.Dataset, path: Path, **choices: Any) -> None:
    """In the format that the name ends with. The `choices` are those of `plot`."""
    from matplotlib.backend_bases import FigureCanvasBase  # slow to import
    from matplotlib.figure import Figure

    kind, kinds = path.suffix[1:].lower() or "png", FigureCanvasBase.get_supported_filetypes()
    if kind not in kinds:
        raise unknown_name("figure format", kind, kinds)
    figure, content = draw(data, Figure, **choices), io.BytesIO()
    try:
        figure.savefig(content, format=kind, dpi=200, bbox_inches="tight")
    except RuntimeError as error:  # some formats need LaTeX
        raise InputError(f"Cannot draw a .{kind} file here: {error} Use .png or .pdf.") from error
    write_atomically(path, content.getbuffer())


def csv_chunks(data: xr.Dataset) -> Iterator[bytes]:
    if "converged" not in data or "optimizer" in data.attrs:
        raise InputError("Only a whole sweep is exported. Open any other result with vpt.load.")
    columns = list(_columns(data))
    header = ",".join(_text_cell(name) for name, _ in columns) + "\n"
    # Excel reads UTF-8 only after a byte-order mark, which other readers may keep in a name.
    texts = (text for _, values in columns if values.dtype.kind in "OU" for text in set(values))
    is_ascii = header.isascii() and all(text.isascii() for text in texts)
    yield header.encode("ascii" if is_ascii else "utf-8-sig")
    for start in range(0, data.converged.size, _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        cells = (
            map(_text_cell if v.dtype.kind in "OU" else repr, v[rows].tolist()) for _, v in columns
        )
        yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True)).encode()


def _columns(data: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """The swept parameters, the fixed ones, and then each real part of each variable."""
    grid = data.converged
    parameters = sorted(grid.coords, key=lambda name: not grid.coords[name].ndim)
    for name in [*parameters, *(name for name in data.data_vars if name != "state")]:
        variable = data[name]
        extra = [dim for dim in variable.dims if dim not in grid.dims]
        for indices in product(*(range(data.sizes[dim]) for dim in extra)):
            place = dict(zip(extra, indices, strict=True))
            entry = "".join(f"[{data[dim].values[index]}]" for dim, index in place.items())
            values = variable.variable.isel(place).set_dims(dict(grid.sizes)).values.ravel()
            if np.iscomplexobj(values):
                yield f"{name}_real{entry}", values.real
                yield f"{name}_imag{entry}", values.imag
            else:
                yield f"{name}{entry}", values


def _text_cell(text: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a formula, a number or a date."""
    if text and (not (text[0].isalpha() or text[0] == "_") or text.upper() in ("TRUE", "FALSE")):
        text = f"'{text}"
    if any(special in text for special in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
