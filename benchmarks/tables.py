"""Print a benchmark's results as Markdown tables."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pdcomp import ImputationWarning

Row = dict[str, Any]
Section = Callable[[Path | None], Iterable[Row]]


def show(rows: Iterable[Row]) -> None:
    """Print a Markdown table, a row at a time."""
    for position, row in enumerate(rows):
        if not position:
            print("|", " | ".join(row), "|\n|---" + "|--:" * (len(row) - 1) + "|")
        cells = [f"{v:#.3g}" if isinstance(v, float) else str(v) for v in row.values()]
        print("|", " | ".join(cells), "|", flush=True)


def command(
    description: str | None, choices: Iterable[str], *, needs_folder: bool = False
) -> argparse.Namespace:
    """Read the folder of further tables, and which of the choices to run."""
    choices = list(choices)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "folder",
        type=Path,
        nargs=None if needs_folder else "?",
        help="holds hydrochem.csv and the other tables that are not on PyPI",
    )
    parser.add_argument("--only", nargs="+", choices=choices, default=choices)
    arguments = parser.parse_args()
    if arguments.folder and not arguments.folder.is_dir():
        parser.error(f"{arguments.folder} is not a folder")
    warnings.simplefilter("ignore", ImputationWarning)
    return arguments


def run(
    description: str | None, *sections: Section, needs_folder: bool = False
) -> None:
    """Print each section's table under its docstring."""
    by_name = {section.__name__: section for section in sections}
    arguments = command(description, by_name, needs_folder=needs_folder)
    for name in arguments.only:
        print(f"\n{by_name[name].__doc__}\n")
        show(by_name[name](arguments.folder))
