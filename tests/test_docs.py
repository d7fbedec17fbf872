"""Runs every example of the manual and of examples/."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from chebgpu._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example_scripts(script, capsys):
    runpy.run_path(script, run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_pages(page, request):
    text, names = page.read_text(), {}
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists()
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if "import cupy" in code:
            request.getfixturevalue("gpu")
        if "import torch" in code:
            pytest.importorskip("torch")
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^chebgpu (.*)", code if language == "sh" else "", re.MULTILINE):
            assert main(shlex.split(line, comments=True)) == 0
