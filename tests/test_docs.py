"""The examples in the README, the manual and the API reference all run."""

import inspect
import re
import textwrap
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxfusion as jf

matplotlib.use("Agg")
pytestmark = pytest.mark.docs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(text):
    blocks = re.findall(r"^( *)```python\n(.*?)^\1```", text, re.DOTALL | re.MULTILINE)
    return [textwrap.dedent(code) for _, code in blocks]


def docstrings():
    for module in (jf, jf.examples, jf.plotting):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", examples(inspect.getdoc(value) or "")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_page(page):
    namespace = {}
    for code in examples(page.read_text("utf-8")):
        exec(compile(code, str(page), "exec"), namespace)
    assert namespace["jf"] is jf


@pytest.mark.parametrize(
    "codes", [pytest.param(codes, id=name) for name, codes in docstrings() if codes]
)
def test_reference(codes):
    """The reference says that its examples start from these names."""
    (preamble,) = examples((ROOT / "docs" / "api.md").read_text("utf-8"))
    namespace = {}
    for code in (preamble, *codes):
        exec(code, namespace)
    assert (namespace["jax"], namespace["np"]) == (jax, np)


def test_reference_and_readme_list_everything():
    listed = set(re.findall(r"^::: jaxfusion\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.M))
    assert listed == {*jf.__all__, "plotting"}
    readme = PAGES[0].read_text("utf-8")
    assert [p.name for p in PAGES[1:] if f"docs/{p.name}" not in readme] == ["index.md"]
