"""The code in the README and the docs runs, and what they point to exists."""

import re
import shlex
import shutil

import matplotlib
import pytest

import ndre
from checkout import ROOT, Checkout
from ndre.cli.main import main

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    if targets := re.findall(
        r"^snakemake --cores 2 (data/runs/.*)", page.read_text(), re.MULTILINE
    ):
        (work := Checkout.fresh(tmp_path)).config = "config/config.yaml"
        work.run(*targets[0].split())
        tmp_path = work.path
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copy(ROOT / "docs/trapezoid.py", tmp_path)
    names = {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        for command in re.findall(r"^\$ ndre (.*)", code, re.MULTILINE):
            assert main(shlex.split(command)) == 0
    assert "ndre" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_and_test_names_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    tests = "".join(path.name + path.read_text() for path in ROOT.glob("tests/**/*.py"))
    for name in re.findall(r"`(test_[\w.]+)`", text):
        assert name in tests


def test_the_api_reference_lists_every_exported_name_once():
    text = (ROOT / "docs/api.rst").read_text()
    listed = re.findall(r"^\.\. (?:auto\w+|py:data):: (\S+)$", text, re.MULTILINE)
    modules = ndre, ndre.problems, ndre.bounds
    exported = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert sorted(listed) == sorted(exported | {"ndre.__version__"})
