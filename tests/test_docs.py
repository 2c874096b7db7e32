"""Every example of the manual runs.

The blocks of a page run in order in one folder. A block whose first line is a comment with a file
name is saved under that name. Of shell blocks, the lines that call vpt-hpc are run.
"""

import re
import sys
from pathlib import Path

import pytest
from launch import ENVIRONMENT, ROOT, run

import vpt_hpc as vpt

pytestmark = pytest.mark.slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}:{ENVIRONMENT['PATH']}"
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for ranks, command in re.findall(
                r"^(?:mpirun -n (\d) )?(vpt-hpc .*)", code, re.MULTILINE
            ):
                launcher = f"{ROOT}/scripts/mpirun -n {ranks} " if ranks else ""
                done = run(["bash", "-c", launcher + command], PATH=path)
                assert done.returncode == 0, done.stderr


def test_the_interface_page_names_all_that_is_public():
    listed = re.findall(r"`(\w+)`", (ROOT / "docs/python.md").read_text().split("##")[0])
    assert set(vpt.__all__) <= set(listed)
