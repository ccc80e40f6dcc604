"""What all plots share: axes, colours, legends and captions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, Ints
from pdcomp.extras import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, then some of Tol's. Each goes with a marker of its own.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
COLOURS = (
    *(BLUE, ORANGE, GREEN, RED, "#CC79A7", "#56B4E9"),
    *("#332288", "#999933", "#882255", "#44AA99", "#DDCC77", "#AA4499"),
)
MARKERS = "os^DvPX<>p*h"
GREY = "#999999"

CAPTION = "pdcomp-caption"
_LONGEST_LABEL = 32  # letters; a longer one would squeeze the axes


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot")


def ink() -> Any:
    """The colour of text, which shows on the caller's background, dark or light."""
    return pyplot().rcParams["text.color"]


def new_figure(width: float, height: float) -> Figure:
    return pyplot().figure(figsize=(width, height), layout="constrained")


def check_axes(ax: Any) -> None:
    if not isinstance(ax, pyplot().Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")


def plain_axes(ax: Axes | None, width: float = 6.4, height: float = 4.2) -> Axes:
    if ax is None:
        return new_figure(width, height).add_subplot()
    check_axes(ax)
    if ax.name != "rectilinear":
        raise TypeError(f"This plot needs an ordinary Axes, not a {ax.name} one.")
    return ax


def text(label: Any) -> str:
    """A label of any type, shortened, and not to be read as mathematics."""
    if isinstance(label, tuple):
        return ", ".join(text(level) for level in label if str(level))
    words = "(no label)" if pd.isna(label) is True else str(label)
    if len(words) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        words = f"{words[:half]}…{words[1 - half :]}"
    return words.replace("$", r"\$")


def texts(labels: Iterable[Any]) -> list[str]:
    """Labels as text, numbered if some would otherwise read alike."""
    names = [text(label) for label in labels]
    if len(set(names)) == len(names):
        return names
    return [f"{name} [{position}]" for position, name in enumerate(names)]


def largest(sizes: Floats | Ints, most: int) -> Ints:
    """The places of the largest few, in their own order. Of equals, the first win."""
    return np.sort(np.argsort(-sizes, kind="stable")[:most])


def symbol(marker: str, colour: Any, **style: Any) -> Artist:
    """A legend's entry that stands for no single artist."""
    return pyplot().Line2D([], [], marker=marker, color=colour, ls="none", **style)


def legend(ax: Axes, entries: Mapping[str, Artist], title: str = "") -> None:
    """Set a legend beside the axes, keeping the entries of an earlier plot."""
    merged: dict[str, Any] = {}
    if (earlier := ax.get_legend()) is not None:
        labels = [label.get_text() for label in earlier.get_texts()]
        merged.update(zip(labels, earlier.legend_handles, strict=True))
        title = title or earlier.get_title().get_text()
    merged.update(entries)
    if not merged:
        return
    drawn = ax.legend(
        list(merged.values()),
        ["-"] * len(merged),
        title=title,
        loc="upper left",
        bbox_to_anchor=(0.92 if ax.name == "ternary" else 1.01, 1),
        alignment="left",
        frameon=False,
        fontsize="small",
    )
    # Passed to legend(), a label that starts with an underscore may be dropped.
    for entry, label in zip(drawn.get_texts(), merged, strict=True):
        entry.set_text(label)


def caption(ax: Axes, notes: Iterable[str]) -> None:
    """Say under the axes what was chosen or left out, after any earlier notes."""
    lines = []
    for earlier in [child for child in ax.texts if child.get_gid() == CAPTION]:
        lines += earlier.get_text().splitlines()
        earlier.remove()
    if not (lines := list(dict.fromkeys([*lines, *notes]))):
        return
    ternary = ax.name == "ternary"
    ax.annotate(
        "\n".join(lines),
        (0.5, 0),
        xycoords="axes fraction" if ternary else ("axes fraction", ax.xaxis.label),
        xytext=(0, -44 if ternary else -6),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize="small",
        alpha=0.75,
        annotation_clip=False,
        gid=CAPTION,
    )
