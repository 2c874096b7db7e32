"""The cache of compiled kernels, when ranks fill it at once and when it is damaged."""

import runpy

KERNEL = "from symmetry.compiling import compiled\n\n@compiled\ndef twice(x):\n    return x + x\n"


def test_signatures_keep_their_own_files_and_damage_is_mended(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(KERNEL)

    def fresh():
        return runpy.run_path(str(tmp_path / "kernel.py"), run_name=__name__)["twice"]

    # Neither process sees the other's index, as when both start at the same moment.
    assert fresh()(1) == 2
    first = {path: path.read_bytes() for path in tmp_path.rglob("*.nbi")}
    for path in first:
        path.unlink()
    assert fresh()(0.25) == 0.5
    for path, content in first.items():
        path.write_bytes(content)
    kernel = fresh()
    assert (kernel(1), kernel(0.25), kernel.stats.cache_misses) == (2, 0.5, {})
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert fresh()(1) == 2
    assert (kernel := fresh())(1) == 2 and not kernel.stats.cache_misses
