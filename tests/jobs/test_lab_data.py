"""Data files as labs save them."""

import numpy as np
import pytest

import vpt_hpc as vpt
from vpt_hpc.jobs.lab.data import read_data
from vpt_hpc.jobs.lab.description import describe
from vpt_hpc.jobs.lab.vocabulary import Vocabulary

CLEAN = "Delta,a_real,a_imag\n-1.5,0.25,-0.001\n0,,\n2,-1200.5,0.125\n"


def read(folder, content, parameters=("Delta", "F"), observables=("n", "a"), **keys):
    path, description = folder / "data.csv", describe(keys)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    vocabulary = Vocabulary(parameters, observables, description.columns, ["a"])
    return read_data(path, vocabulary, description)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        'Run 7, 3" wafer\nF,0.5\n\n' + CLEAN.replace("\n0", "\n,,\n\n# retuned\n0"),
        CLEAN.replace("Delta,a_real,a_imag", " DELTA , Re(a), IM A"),
        CLEAN.replace("-", "−").replace(",,", ",#N/A,NaN").replace("\n", ",\n"),
        'Delta,a,note\n"-1,5","0,25-1e-3i",ok\n0,,\n2,"-1200,5 + 0,125i","two\nlines"\n',
        CLEAN.replace("a_imag", "a_imag,T (°C)")
        .replace("\n", ",5 µs\n")
        .replace("C),5 µs", "C)")
        .encode("cp1252"),
        ("Измерение 3\n" + CLEAN).encode("cp1251"),
        CLEAN.replace("Delta,a_real,a_imag", "Delta/2π (MHz),Re a [V],Im a [V]"),
        CLEAN.replace("a_real,a_imag", "Real,Imaginary\nMHz,V,V"),
        CLEAN.replace("a_imag", "a_imag\n[MHz]"),
        "Delta (MHz)  a\n-1.5  (0.25-0.001j)\n0 nan\n2  (-1200.5+0.125j)\n",
        "# Delta a\n-1.5  (0.25-0.001j)\n0 (nan+nanj)\n2  (-1200.5+0.125j)\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    data = read(tmp_path, content).data
    assert data.Delta.values.tolist() == [-1.5, 0, 2]
    np.testing.assert_array_equal(data.a, [0.25 - 0.001j, np.nan, -1200.5 + 0.125j])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Delta;n\n1;1,250\n", "line 2: '1,250' is ambiguous"),
        ("Delta;n\n0,5;1.250\n", "line 2: '1.250' in column 'n' is not a number"),
        ("Delta,n\n1,0,5\n", "line 2 has 3 cell.*decimal commas"),
        ("Delta,n\n1,2\n3\n", "line 3 has 1 cell"),
        ("Delta,n\n1,high\n", "line 2: 'high'"),
        ("Delta,n\n(1.5),2\n", "line 2: '.1.5.' in column"),
        ("Delta,n\n1,2\n#DIV/0!,3\n", "line 3: '#div/0!' in column"),
        ("Delta,n\n,2\n", "line 2 has no value for Delta"),
        ("Delta,n,N\n1,2,3\n", "both 'n' and 'N'"),
        ("Delta (MHz),F (kHz),n\n1,2,3\n", 'put unit = "MHz"'),
        ("Delta,n (dB)\n1,2\n", "converted only for the magnitude"),
        ("F n Delta\nMHz   kHz\n1 2 3\n", "does not line up"),
        ("Delta (Mrad/s),F (kHz),n\n1,2,3\n", "all will be converted"),
        ("Delta,Trace (dB),Other\n1,2,3\n", 'a_abs = "Trace .dB.", a_phase = "Other"'),
        ("! VNA\n# Hz a DB R 50\n1 2 3 4 5 6 7 8 9\n", "Name its columns"),
        ("Delta,a (log),phase\n1,-2,3\n", "mostly negative"),
        ("Delta,a (dB),sigma\n1,2,3\n", 'sigma = "dB"'),
        ("Delta,Re a (V),Im a (mV)\n1,2,3\n", "both parts in one"),
        ("Delta,a_phase\n1,2\n", "none of the observables"),
        (",1,2\n3,4,5\n", r'matrix = \["row", "column"\]'),
        ("F\\Delta,1,2\n3,4,5\n", "does not say what it holds"),
        ("Delta,a_real\n1,2\n", "not the other part"),
        ("Delta,n,sigma\n1,2,0\n", "sigma must be above zero"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
        ("Delta,n\n", "no data below"),
        (b"PK\x03\x04", "Save the table as CSV"),
        (b"\x89HDF\r\n", "damaged"),
    ],
)
def test_an_ambiguous_or_broken_table_is_named(tmp_path, content, message):
    with pytest.raises(vpt.InputError, match=message):
        read(tmp_path, content)


def test_the_job_settles_what_the_file_leaves_open(tmp_path):
    found = read(
        tmp_path, "x (MHz);n;sigma;T\n1;1,250;2;4\n", columns={"Delta": "x (MHz)"}, decimal=","
    )
    assert (found.data.Delta.item(), found.data.n.item()) == (1, 1.25)
    assert (found.weights["n"].item(), found.unused) == (0.25, ["T"])
    with pytest.raises(vpt.InputError, match="could be Delta or delta"):
        read(tmp_path, "DELTA,n\n1,2\n", parameters=["Delta", "delta"])


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Delta,a (dB),Phase (deg)\n1,-20,90\n", {}),
        ("Delta,a （dB re 1 V）,Phase （deg）\n-,-,-\n1,-20,90\n", {}),
        ("Delta,a_dB,a_deg\n1,-20,90\n", {}),
        ("Delta;|a|;arg(a) [°]\n1;0,1;90\n", {}),
        ("Delta,Magnitude,Phase\n1,0.1,1.5707963268\n", {}),
        ("Delta\ta\ta\nMHz\tdB\tdeg\n1\t-20\t-270\n", {}),
        ("# Delta a_mag a_phase\n# MHz dB deg\n1 -20 90\n", {}),
        ("Delta,a (dB),a_re,a_im,phase\n1,7,0,0.1,3\n", {}),
        (
            "Delta,x,y\n1,-20,-90\n",
            {
                "columns": {"a_abs": "x", "a_phase": "y"},
                "units": {"a_abs": "dB", "a_phase": "deg"},
                "conjugate": True,
            },
        ),
        (
            "! analyser\n# GHZ S DB R 50\n1 -20 90 7\n",
            {"columns": ["Delta", "a (dB)", "a (deg)", ""]},
        ),
        ("1,0;7;0,0+0,1j\n", {"columns": ["Delta", "", "a"]}),
        ("1,0 x 0,0 0,1\n", {"columns": ["Delta", "", "a_re", "a_im"]}),
        ("1, x, 0, 0.1\n", {"columns": ["Delta", "", "a_re", "a_im"]}),
        ("# Amplitude and phase of a vs Delta\nDelta,a\n1,0.1j\n", {}),
        ("tag,Delta,a\n!,1,0.1j\n! retuned\n", {}),
        ("Delta,a_re,a_im,phase,F_dBm\n1,0,0.1,up,off\n", {}),
        ("Delta/2pi/kHz,a\n1000,0.1j\n", {"unit": "MHz"}),
        ("!CSV\nBEGIN CH1\nDelta(Hz),a(DB),a(DEG)\n1,-20,90\nEND\n", {}),
        ("Delta,a Log Mag,a Phase (deg)\n1,-20,90\n", {}),
        ("f;x;y\n1;0;0,1\n", {"columns": ["Delta", "a_re", "a_im"]}),
        ("Delta (kHz),F [GHz],a\n1000,2,0.1j\n", {"unit": "MHz"}),
    ],
)
def test_magnitudes_phases_and_units_are_converted(tmp_path, content, keys):
    data = read(tmp_path, content, **keys).data
    assert (data.Delta.item(), data.a.item()) == pytest.approx((1, 0.1j))


def test_a_magnitude_alone_is_known_as_one_and_its_error_leaves_decibels_too(tmp_path):
    found = read(tmp_path, "Delta,a (dB),sigma (dB)\n1,-20,0.01\n")
    assert (found.magnitudes, found.has_sigma) == (["a"], True)
    assert found.weights["a"].item() ** -0.5 == pytest.approx(10 ** (-19.99 / 20) - 0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("header", "sigma", "is_absolute"),
    [
        ("n (V),sigma (V)", 5, True),
        ("n (V),sigma (mV)", 5, False),
        ("n,sigma (%)", 0.1, True),
        ("|a|,sigma (dB)", 2 * 5 * np.log(10) / 20, True),
    ],
)
def test_an_error_is_absolute_only_in_the_unit_of_the_data(tmp_path, header, sigma, is_absolute):
    found = read(tmp_path, f"Delta,{header}\n1,2,5\n")
    (weights,) = found.weights.values()
    assert (weights.item() ** -0.5, found.has_sigma) == (pytest.approx(sigma), is_absolute)


def test_a_bare_word_beside_other_data_is_not_taken_for_an_observable(tmp_path):
    found = read(tmp_path, "Delta,n,amplitude,phase\n1,2,3,4\n")
    assert (list(found.data), found.unused) == (["n"], ["amplitude", "phase"])
    assert read(tmp_path, "Delta,n,a_mag\n1,2,3\n").unused == ["a_mag"]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("F\\Delta,-1,0.5,2\n3,1,2,3\n4,4,,6\n", {}),
        ("Run 7\nF (MHz) / Delta (MHz);-1;0,5;2\n3;1;2;3\n4;4;;6\n", {}),
        (",-1,0.5,2\n3,1,2,3\n4,4,,6\n", {"matrix": ["F", "Delta"]}),
        ("-1 0.5 2\n3 1 2 3\n4 4 nan 6\n", {"matrix": ["F", "Delta"]}),
    ],
)
def test_a_matrix_has_a_point_for_each_cell(tmp_path, content, keys):
    data = read(tmp_path, content, observables=["n"], **keys).data
    assert (data.F.values.tolist(), data.Delta.values.tolist()) == (
        [3] * 3 + [4] * 3,
        [-1, 0.5, 2] * 2,
    )
    np.testing.assert_array_equal(data.n, [1, 2, 3, 4, np.nan, 6])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"unit": "MHz"}, "has a unit to convert"),
        ({"unit": "eV"}, "must be one of"),
        ({"units": {"m": "dB"}}, "Unknown column in units"),
        ({"conjugate": True}, "Name that under"),
        ({"columns": ["Delta", "m"]}, "Unknown name in columns 'm'"),
        ({"columns": ["Delta", "F", "n"]}, "no row with the 3 numbers"),
        ({"matrix": ["F", "Delta"]}, "has no matrix"),
    ],
)
def test_a_key_that_does_not_apply_is_not_ignored(tmp_path, keys, message):
    with pytest.raises(vpt.InputError, match=message):
        read(tmp_path, "Delta,n\n1,2\n", **keys)
