"""The layers, the extras, the datasets and the demo."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pdcomp
from pdcomp.__main__ import main
from pdcomp.datasets import load_glass, simulate
from pdcomp.extras import require

PACKAGE = Path(pdcomp.__file__).parent


# Each may import only from those before it.
LAYERS = [
    "version",
    "errors",
    "extras",
    "core",
    "frames",
    "datasets",
    "plot",
    "results",
    "accessor",
    "sklearn",
    "dask",
]


def imports():
    """For each module, all that it imports: also on use, and for type checkers."""
    trees = {
        ".".join(
            ("pdcomp", *path.relative_to(PACKAGE).with_suffix("").parts)
        ).removesuffix(".__init__"): ast.parse(path.read_text(encoding="utf-8"))
        for path in PACKAGE.rglob("*.py")
    }
    found = {module: set() for module in trees}
    for module, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                found[module] |= {n if n in trees else node.module for n in names}
    return found


def test_no_import_runs_in_a_circle():
    order = list(TopologicalSorter(imports()).static_order())
    assert order.index("pdcomp.core.engine") < order.index("pdcomp.accessor")


def test_imports_run_downward_and_core_knows_no_pandas():
    for module, names in imports().items():
        layer = [*module.split("."), ""][1]
        if layer in LAYERS:
            used = {n.split(".")[1] for n in names if n.startswith("pdcomp.")}
            assert used <= set(LAYERS[: LAYERS.index(layer) + 1]), module
            assert layer != "core" or not any(n.startswith("pandas") for n in names)


def test_importing_the_package_imports_no_extra():
    code = "import sys, pdcomp; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "pdcomp" in loaded
    assert not {"matplotlib", "mpltern", "sklearn", "dask"} & set(loaded)


def test_a_missing_extra_gives_the_install_command():
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        require("no_such_module.pyplot", "plot")


def test_the_package_is_typed():
    assert (PACKAGE / "py.typed").exists()


def test_glass():
    glass = load_glass()
    assert glass.shape == (214, 9) and glass["type"].nunique() == 6
    assert glass.drop(columns="type").sum(axis=1).between(98, 101).all()


def test_the_simulator_is_seeded_and_hides_known_values():
    options = {"zeros": 0.7, "n_groups": 4, "random_state": 3}
    frame, truth = (
        simulate(200, 10, **options),
        simulate(200, 10, missing_rows=0, **options),
    )
    assert frame.equals(truth.where(frame.notna()))
    assert frame.isna().sum(axis=1).value_counts().to_dict() == {0: 180, 3: 20}
    assert frame["group"].value_counts().tolist() == [50] * 4
    parts = truth.drop(columns="group")
    assert_allclose(parts.sum(axis=1), 1)
    assert (parts == 0).mean(axis=None) == pytest.approx(0.7, abs=0.04)
    with pytest.raises(ValueError, match="zeros must be"):
        simulate(zeros=2)


def test_the_demo_beats_column_means(capsys):
    main()
    means, ours = capsys.readouterr().out.splitlines()[-2:]
    assert float(ours.split()[-1]) < float(means.split()[-1]) / 2
