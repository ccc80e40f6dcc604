"""Run the examples in the README, the manual and the docstrings."""

import doctest
import importlib
import pkgutil
import re

import pandas as pd
import pytest
from helpers import ROOT, needs

import pdcomp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
pytestmark = pytest.mark.usefixtures("scratch")


def code(page):
    return "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))


@pytest.mark.parametrize("page", [p for p in PAGES if code(p)], ids=lambda p: p.name)
def test_a_page_runs_without_a_warning(page):
    needs(code(page))
    exec(compile(code(page), str(page), "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def modules_with_examples():
    for module in pkgutil.walk_packages(pdcomp.__path__, "pdcomp.", lambda _: None):
        spec = module.module_finder.find_spec(module.name)
        if ">>>" in spec.loader.get_source(module.name):
            yield module.name


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstrings(name):
    needs(name)
    result = doctest.testmod(
        importlib.import_module(name),
        extraglobs={"pd": pd, "pdcomp": pdcomp},
        optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS,
    )
    assert result.attempted and not result.failed
