"""Figures and CSV of results of every shape."""

import csv
import io

import numpy as np
import pytest
import xarray as xr
from command import SMALL_JOB, run_text, vpt_hpc

import vpt_hpc as vpt
from vpt_hpc.jobs.export import csv_chunks, write_figure

pytestmark = pytest.mark.slow


def result(name="mz", **axes):
    """A result whose first point is an anchor and, if there are others, whose last is unsolved."""
    sizes = {axis: len(values) for axis, values in axes.items() if np.ndim(values)}
    order = np.arange(np.prod(list(sizes.values()), dtype=int)).reshape(list(sizes.values()))
    solved = order < max(order.max(), 1)
    variables = {
        name: np.where(solved, order + 0.5, np.nan),
        f"{name}_error": 1e-7 + 0 * order,
        "residual": 1e-9 + 0 * order,
        "converged": solved,
        "anchor": order == 0,
        "reason": np.where(solved, "", 'too stiff, try "lu"'),
    }
    return xr.Dataset({key: (list(sizes), value) for key, value in variables.items()}, axes)


def scattered(**columns):
    data = result(point=range(5)).drop_vars("point")
    return data.assign_coords({name: ("point", values) for name, values in columns.items()})


def with_sectors(data):
    factors = xr.DataArray([1, 1j], {"sector": ["even", "odd"]})
    return data.assign(rates=data.mz * factors)


LONG, SHORT = np.linspace(0, 2, 11), [3.0, 1.0]


def test_a_map_shows_each_value_at_its_parameters():
    data = result(Jx=LONG, Jy=np.linspace(5, 3, 9), gamma=1.0)
    assert len(vpt.plot(data).axes[0].collections) == 2  # no anchors unless they are asked for
    figure = vpt.plot(data, anchors=True)
    (panel,) = figure.axes
    mesh, anchors, unsolved = panel.collections
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("$J_{x}$", "$J_{y}$")
    assert (*panel.get_xlim(), *panel.get_ylim()) == pytest.approx((-0.1, 2.1, 2.875, 5.125))
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), data.mz.values.T[::-1])
    assert mesh.colorbar is not None
    assert anchors.get_offsets().tolist() == [[0, 5]]
    assert unsolved.get_offsets().tolist() == [[2, 3]]
    assert figure.get_suptitle() == r"$\gamma$ = 1"


def test_a_short_axis_gives_one_curve_for_each_value():
    data = result(F=SHORT, Delta=LONG)
    (panel,) = vpt.plot(data).axes
    curves = {line.get_label(): line.get_ydata() for line in panel.lines}
    np.testing.assert_array_equal(curves["$F$ = 3"], data.mz.sel(F=3))
    np.testing.assert_array_equal(curves["$F$ = 1"], data.mz.sel(F=1))


@pytest.mark.parametrize(
    ("values", "log", "norm", "colours"),
    [
        (LONG + 1, None, "Normalize", "viridis"),
        (-LONG, None, "Normalize", "viridis"),
        (LONG**2, None, "Normalize", "viridis"),
        (LONG - 0.5, None, "Normalize", "RdBu_r"),
        (10 ** (-3 * LONG), None, "LogNorm", "viridis"),
        (10 ** (-3 * LONG) * LONG, None, "LogNorm", "viridis"),
        (10 ** (-3 * LONG), [], "Normalize", "viridis"),
        (LONG + 1, ["mz"], "LogNorm", "viridis"),
        (LONG - 0.5, "mz", "SymLogNorm", "RdBu_r"),
    ],
)
def test_the_scale_suits_the_values(values, log, norm, colours):
    data = result(Jx=LONG, Jy=LONG).assign(mz=(("Jx", "Jy"), np.tile(values, (11, 1))))
    mesh = vpt.plot(data, log=log).axes[0].collections[0]
    assert (type(mesh.norm).__name__, mesh.cmap.name) == (norm, colours)
    assert (mesh.norm.vmin == -mesh.norm.vmax) == (colours == "RdBu_r")
    curve = vpt.plot(data.isel(Jx=0), log=log).axes[0]
    assert curve.get_yscale() == {"LogNorm": "log", "SymLogNorm": "symlog"}.get(norm, "linear")


def with_list(data):
    return data.assign(z=data.mz * xr.DataArray(np.arange(6.0), {"z_index": range(6)}))


def test_a_list_has_an_axis_of_its_own():
    (profile,) = vpt.plot(data := with_list(result(F=1.0)), observables="z").axes
    np.testing.assert_array_equal(profile.lines[0].get_xydata(), np.c_[range(6), data.z])
    (panel,) = vpt.plot(data := with_list(result(F=LONG)), observables=["z"]).axes
    assert (profile.get_xlabel(), panel.get_ylabel()) == ("index", "index")
    np.testing.assert_array_equal(panel.collections[0].get_array().filled(np.nan), data.z.T)


@pytest.mark.parametrize("count", [2, 8])
def test_legends_cover_no_panel(count):
    figure = vpt.plot(
        with_list(result(Delta=LONG, F=np.arange(count) + 0.123456))
        .drop_vars("z_index")
        .isel(z_index=[1, 2])
    )
    figure.draw_without_rendering()
    legends = [*figure.legends, *(panel.get_legend() for panel in figure.axes)]
    for legend in legends:
        assert not any(legend.get_window_extent().overlaps(panel.bbox) for panel in figure.axes)
    assert len(legends) == 4


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"observables": ["m_z"]}, "Did you mean 'mz'"),
        ({"observables": []}, "nothing to draw"),
        ({"log": True}, "list of names"),
        ({"log": ["Jx"]}, "values of 0 or less"),
    ],
)
def test_a_choice_that_cannot_be_drawn_is_named(choices, message):
    with pytest.raises(vpt.InputError, match=message):
        vpt.plot(result(Jx=LONG), **choices)


def test_every_kind_of_result_is_saved_loaded_and_drawn(tmp_path):
    model, point = vpt.models.kerr(5), {"Delta": [0, 1], "K": 1, "F": 0.05, "kappa": 1}
    a, times = np.diag(np.sqrt([1, 2, 3, 4]), 1), [0, 1]
    whole = vpt.sweep(model, point, keep_states=True)
    for data in [
        whole,
        whole.a,
        vpt.gradient(model, point, wrt=["F"], keep_states=True),
        vpt.gaps(model, point, keep_modes=True),
        vpt.spectrum(model, point, operators={"S": a}, omega=times),
        vpt.evolve(model, point, initial_state=np.eye(5)[0], times=times),
        vpt.counting(model, [point | {"Delta": 0}, point | {"Delta": 1}], weights=[1]),
        vpt.fit(model, whole.a, guess={"F": 0.1}),
    ]:
        vpt.save(data, str(tmp_path / "saved.nc"))
        loaded = vpt.load(tmp_path / "saved.nc")
        xr.testing.assert_equal(loaded.a if isinstance(data, xr.DataArray) else loaded, data)
        assert vpt.plot(loaded).axes
    with pytest.raises(vpt.InputError, match="no folder"):
        vpt.save(whole, tmp_path / "none/saved.nc")


@pytest.mark.parametrize(
    ("data", "panels"),
    [
        (result(Jx=1.0), 1),
        (result(Jx=[1.0], Jy=[2.0]), 1),
        (result(r"$\oops^", gamma=np.geomspace(1e-3, 1, 9)), 1),
        (result(Jx=[1.0, 1.0, 2.0]), 1),
        (result(Jx=LONG).drop_vars("reason").where(lambda data: data.Jx < 1), 1),
        (result(Jx=LONG).drop_vars(["mz", "mz_error"]), 1),
        (result(Jx=LONG, Jy=LONG).assign(mz=lambda d: d.mz * np.nan), 1),
        (result(Jz=SHORT, Jx=LONG, Jy=LONG), 2),
        (result(Jx=LONG, Jy=LONG, Jz=LONG, gamma=SHORT), 4),
        (with_sectors(result(Jx=1.0)), 3),
        (with_sectors(result(Jx=LONG)), 3),
        (with_sectors(result(Jx=LONG, Jy=LONG)), 5),
        (with_list(result(Jx=SHORT)), 2),
        (with_list(result(Jx=LONG, Jy=LONG)), 7),
        (scattered(Jx=[3, 1, 2, 5, 4], Jy=[1] * 5), 1),
        (scattered(Jx=[3, 1, 2, 5, 4], Jy=[1, 2, 3, 4, 5]), 1),
        (scattered(Jx=[3, 1, 2, 5, 4], Jy=[1, 2, 3, 4, 5], Jz=[0, 1, 0, 1, 0]), 1),
    ],
)
def test_every_shape_is_drawn_and_exported(data, panels):
    figure = vpt.plot(data)
    figure.draw_without_rendering()
    assert len(figure.axes) == panels
    assert len(exported(data)) == data.converged.size


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_name_decides_the_format(tmp_path, name, start):
    write_figure(result(Jx=LONG), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


def exported(data):
    return list(csv.DictReader(io.StringIO(b"".join(csv_chunks(data)).decode("utf-8-sig"))))


def test_csv_has_one_row_a_point_and_one_column_a_real_number():
    rows = exported(with_sectors(result(gamma=1.0, Jx=SHORT, Jy=[0.1, 0.2, 1 / 3])))
    assert list(rows[0])[:4] == ["Jx", "Jy", "gamma", "mz"]
    assert [rows[2][key] for key in ("Jx", "Jy", "mz")] == ["3.0", repr(1 / 3), "2.5"]
    assert (rows[2]["rates_real[odd]"], rows[2]["rates_imag[odd]"]) == ("0.0", "2.5")
    assert [rows[-1][key] for key in ("mz", "converged")] == ["nan", "False"]
    assert rows[-1]["reason"] == 'too stiff, try "lu"'


@pytest.mark.parametrize("name", ["=1+1", "+a", "-n", "@SUM(A1)", " =1", "1-2", "1e5", "TRUE"])
def test_names_stay_text_in_a_spreadsheet(name):
    assert exported(result(name, Jx=SHORT))[0][f"'{name}"] == "0.5"


def test_separators_are_quoted_and_other_alphabets_are_marked():
    content = b"".join(csv_chunks(result("ρ;=1", Jx=SHORT)))
    assert content.startswith('Jx,"ρ;=1",'.encode("utf-8-sig"))


def test_commands_write_beside_the_result_and_never_over_it(tmp_path):
    run_text(tmp_path, SMALL_JOB)
    path = tmp_path / "job.nc"
    assert vpt_hpc("plot", path).status == 0
    assert (tmp_path / "job.png").exists()
    flags = "--observables", "purity", "--log", "purity", "--anchors", "-o", tmp_path / "one.svg"
    assert vpt_hpc("plot", path, *flags).status == 0
    assert all(text in (tmp_path / "one.svg").read_text() for text in ("purity", "anchors", "10^"))
    assert "$m_{z}$" not in (tmp_path / "one.svg").read_text()
    assert vpt_hpc("export", path, "-o", tmp_path / "job.csv").status == 0
    assert (tmp_path / "job.csv").read_text() == vpt_hpc("export", path).out
    for words, message in [
        (("export", path, "-o", path), "name of a result"),
        (("plot", path, "-o", tmp_path / "job.pgn"), "figure format"),
        (("plot", path, "-o", tmp_path / "none/job.png"), "no folder"),
        (("plot", tmp_path / "job.toml"), "not a result"),
        (("export", tmp_path / "none.nc"), "Cannot read"),
    ]:
        done = vpt_hpc(*words)
        assert done.status == 2
        assert message in done.err
    with (tmp_path / "job.csv").open() as file:
        values = [float(row["mz"]) for row in csv.DictReader(file)]
    assert values == xr.load_dataset(path).mz.values.tolist()
