"""Redraw the pictures in docs/images from the glass table.

Run it with ``python docs/make_images.py``. It needs the extra ``[plot]``.
"""

from pathlib import Path
from typing import cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import pdcomp
from pdcomp.plot.canvas import BLUE, GREY

IMAGES = Path(__file__).parent / "images"
FOLDS = 5
HIDDEN_PARTS = 3


def manual(glass: pd.DataFrame) -> dict[str, Figure]:
    """The calls of plots.md."""
    df = glass.copy()
    df.loc[::7, ["Na", "Mg"]] = None
    df.loc[3::11, ["Al", "K", "Ca"]] = None
    df.loc[5::30, "Ca"] = None
    table = pdcomp.Comp(df)
    result = table.explain()

    contours, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4.8), layout="constrained"
    )
    table.plot.contours(metric="aitchison", parts=["Na", "Mg", "Ca"], ax=left)
    table.plot.contours(metric="jsd", parts=["Na", "Mg", "Ca"], ax=right)
    axes = {
        "patterns": table.plot.patterns(),
        "ternary": pdcomp.Comp(result.data).plot.ternary(
            imputed=result.mask, by="type"
        ),
        "frechet-path": table.plot.frechet_path(parts=["Mg", "Al", "K"]),
        "tuning": table.tune().plot(),
        "evaluation": table.evaluate().plot(),
        "imputation": result.plot(),
    }
    return {"contours": contours} | {
        name: cast(Figure, ax.figure) for name, ax in axes.items()
    }


def readme(glass: pd.DataFrame) -> Figure:
    """Hidden against imputed values: every row once, and every part, good or bad."""
    truth = glass.drop(columns="type")
    rng = np.random.default_rng(0)
    hidden = rng.random(truth.shape).argsort(axis=1) < HIDDEN_PARTS
    fold = rng.permutation(len(truth)) % FOLDS
    pieces = []
    for number in range(FOLDS):
        damaged = truth.mask(hidden & (fold == number)[:, None])
        pieces.append(pdcomp.Comp(damaged).impute()[fold == number])
    filled = pd.concat(pieces).sort_index()

    figure, axes = plt.subplots(2, 4, figsize=(9, 5.2), layout="constrained")
    for ax, part in zip(axes.flat, truth.mean().sort_values().index[::-1], strict=True):
        rows = hidden[:, truth.columns.get_loc(part)]
        pair = np.array([truth.loc[rows, part], filled.loc[rows, part]])
        margin = 0.07 * np.ptp(pair)
        limits = (pair.min() - margin, pair.max() + margin)
        ax.plot(limits, limits, color=GREY, linewidth=1, zorder=0)
        ax.scatter(*pair, s=20, color=BLUE, alpha=0.6, linewidths=0)
        ax.set(xlim=limits, ylim=limits, aspect="equal")
        ax.text(0.06, 0.95, part, transform=ax.transAxes, va="top", weight="bold")
        ax.locator_params(nbins=4, steps=[1, 2, 5, 10])
        ax.tick_params(labelsize="small")
        ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle(
        f"df.comp.impute() on {len(truth)} glass fragments\n"
        f"{HIDDEN_PARTS} of {truth.shape[1]} oxides hidden, "
        f"in {1 / FOLDS:.0%} of the rows at a time"
    )
    figure.supxlabel("Hidden value (% by weight)", fontsize="medium")
    figure.supylabel("Imputed value (% by weight)", fontsize="medium")
    return figure


def save(figure: Figure, path: Path, dpi: int) -> None:
    figure.savefig(path, dpi=dpi, bbox_inches="tight")
    # A palette makes the file about a third of the size.
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def main() -> None:
    plt.switch_backend("Agg")
    IMAGES.mkdir(exist_ok=True)
    glass = pdcomp.datasets.load_glass()
    for name, figure in manual(glass).items():
        save(figure, IMAGES / f"{name}.png", dpi=90)
    save(readme(glass), IMAGES / "readme.png", dpi=130)


if __name__ == "__main__":
    main()
