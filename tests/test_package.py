"""The package as a whole: its imports, its docstrings, and the documents that show it."""

import ast
import dataclasses
import difflib
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import panelmix as pm
from panelmix.api.accessor import Accessor
from panelmix.api.model_choice import Selection
from panelmix.common.fit_options import FitOptions
from panelmix.evaluation.lr_test import LRTest

ROOT = Path(__file__).resolve().parents[1]
# A module may import from its own layer and from those after it.
LAYERS = [
    "__init__ __main__ cli api datasets",
    *("cluster", "plotting", "evaluation", "reporting", "results", "storage", "fitting", "search"),
    *("likelihood", "covariates", "reading", "histories", "process", "common", "errors version"),
]
MODULES = sorted(path for path in (ROOT / "panelmix").rglob("*.py") if path.stem[0] != "_")
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def test_imports_run_one_way():
    for path in (ROOT / "panelmix").rglob("*.py"):
        own = DEPTH[path.relative_to(ROOT / "panelmix").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("panelmix."):
                assert DEPTH[node.module.split(".")[1]] >= own, f"{path} imports {node.module}"


def test_importing_is_light_and_dask_may_come_later():
    code = (
        "import sys, panelmix\n"
        "assert not {'scipy', 'statsmodels', 'matplotlib', 'dask'} & set(sys.modules)\n"
        "assert not [name for name in sys.modules if name.startswith('panelmix.reading')]\n"
        "import panelmix.cluster.workers, dask.dataframe as dd\n"
        "assert dd.from_pandas(panelmix.datasets.load_icu(), 2).mmjp.fit(1).nobs == 747\n"
        "assert 'matplotlib' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_no_two_modules_have_nearly_one_name():
    names = [path.stem for path in MODULES] + sorted(
        {p.parent.name for p in MODULES} - {"panelmix"}
    )
    for k, name in enumerate(names):
        assert difflib.get_close_matches(name, names[:k], cutoff=0.8) == [], name


def test_tests_mirror_the_folders():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"release"} <= {path.parent.name for path in MODULES}


@pytest.mark.parametrize(
    "path", [p for p in MODULES if ">>>" in p.read_text(encoding="utf-8")], ids=lambda p: p.stem
)
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcome = doctest.testmod(module, extraglobs={"pm": pm, "pd": pd}, optionflags=flags)
    plt.close("all")
    assert outcome.attempted and not outcome.failed


def test_every_public_function_has_an_example():
    result = pm.datasets.load_icu().mmjp.fit(1)
    classes = (pm.MixtureResults, pm.MixtureProcess, pm.Statistics, Accessor, Selection, LRTest)
    lacking = [
        f"{owner.__name__}.{name}"
        for owner in (pm, *classes, type(result.summary()), pm.datasets)
        for name in dir(owner)
        if name.startswith("load_") or (owner is not pm.datasets and not name.startswith("_"))
        if inspect.isfunction(thing := getattr(owner, name)) or inspect.ismethod(thing)
        if ">>>" not in (thing.__doc__ or "")
    ]
    assert lacking == []


def test_help_shows_each_option_of_a_fit():
    for method in (Accessor.fit, pm.Statistics.fit):
        shown = inspect.signature(method).parameters
        for field in dataclasses.fields(FitOptions):
            assert shown[field.name].default == field.default and field.name in method.__doc__


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    owners = (
        pm,
        pm.MixtureResults,
        pm.MixtureProcess,
        pm.Statistics,
        type(pm.datasets.load_icu().mmjp),
    )
    names = {name for owner in owners for name in dir(owner) if not name.startswith("_")}
    assert {name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)} == set()


@pytest.mark.filterwarnings("ignore::panelmix.errors.DataWarning")
def test_the_readme_shows_its_real_output(capsys):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", text, re.S).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda p: p.stem)
def test_tutorials_run(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)

    def outputs():
        cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
        return [any(out.get("name") != "stderr" for out in cell.outputs) for cell in cells]

    stored = outputs()
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(stored) and outputs() == stored
