"""Every example of the manual runs.

The blocks of a page run in order in one folder. A block whose first line is a comment with a file
name is saved under that name. Of shell blocks, the lines that call vpt-hpc are run.
"""

import re
import shlex
from pathlib import Path

import pytest
from command import vpt_hpc
from launch import ROOT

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
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", code):
            Path(named[1]).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for words, output in re.findall(r"^vpt-hpc ([^>#\n]*)(?:> (\S+))?", code, re.MULTILINE):
                if words == "doctor":  # it starts processes, and has a test of its own
                    continue
                done = vpt_hpc(*shlex.split(words))
                assert done.status == 0, done.err
                if output:
                    Path(output).write_text(done.out)


def test_the_interface_page_names_all_that_is_public():
    listed = re.findall(r"`(\w+)`", (ROOT / "docs/python.md").read_text().split("##")[0])
    assert set(vpt.__all__) <= set(listed)
