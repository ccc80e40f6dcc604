"""The layers, the extras, the datasets and the demo."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import pdcomp
from pdcomp.__main__ import main
from pdcomp.datasets import load_glass, simulate
from pdcomp.extras import require

PACKAGE = Path(pdcomp.__file__).parent


def imports(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module


def test_core_imports_neither_pandas_nor_the_layers_above():
    names = set(imports("core"))
    assert "numpy" in names
    assert not [name for name in names if name.startswith("pandas")]
    assert all(
        name.startswith("pdcomp.core") for name in names if name.startswith("pdcomp")
    )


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
