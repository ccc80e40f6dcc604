"""The form biplot of the centred log-ratios.

Aitchison, J. and Greenacre, M. (2002). Biplots of compositional data. Applied
Statistics 51, 375-392.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.models.logratios import clr
from pdcomp.errors import CompositionError
from pdcomp.frames import logratios
from pdcomp.frames.checks import as_list
from pdcomp.frames.groups import key_columns, read_groups
from pdcomp.frames.messages import count, listing, warn
from pdcomp.frames.parts import Labels, read_parts
from pdcomp.plot import canvas, points
from pdcomp.plot.marks import filled_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# more names would cover the points
_MOST_RAYS, _RAYS_OF_MANY = 20, 10
_LETTER, _LINE = 5.2, 11.5  # the room that small text takes, in points
_NO_VARIANCE = 1e-20  # of a log-ratio; rounding error


def biplot(
    frame: pd.DataFrame, by: Any, parts: Labels | None, imputed: Any, ax: Axes | None
) -> Axes:
    groups = read_groups(frame, by, dropna=False)
    columns, centred, notes = _read(frame, parts, key_columns(frame, by))
    labels, drawable = columns.columns, ~np.isnan(centred.sum(axis=1))
    if len(labels) < 3 or drawable.sum() < 3:
        raise CompositionError(
            f"A biplot needs 3 parts and 3 rows that have them all, but there are "
            f"{len(labels)} ({listing(labels)}) and {drawable.sum()}. Impute first, or "
            "choose other parts with parts=."
        )
    marked = filled_rows(imputed, columns)
    scores = np.full((len(frame), 2), np.nan)
    scores[drawable], loadings, shares = _components(centred[drawable])
    ax = canvas.plain_axes(ax, 7.6, 5.6)

    def scatter(rows: Bools, **style: Any) -> None:
        if rows.any():
            large = rows.sum() > points.MOST_VECTOR_POINTS
            style = {"linewidths": 0, "rasterized": large} | style
            ax.scatter(scores[rows, 0], scores[rows, 1], **style)

    entries = points.draw(scatter, groups, drawable, marked)
    lengths = np.hypot(*loadings.T)
    shown = canvas.largest(
        lengths, _MOST_RAYS if len(labels) <= _MOST_RAYS else _RAYS_OF_MANY
    )
    reach = np.quantile(np.hypot(*scores[drawable].T), 0.98, method="higher")
    tips = loadings[shown] * (reach / lengths.max())
    ax.update_datalim(1.15 * tips)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    for line in (ax.axhline, ax.axvline):
        line(0, color=canvas.GREY, linewidth=0.6, alpha=0.5, zorder=0)
    ax.set_xlabel(f"clr component 1 ({shares[0]:.1%} of the variance)")
    ax.set_ylabel(f"clr component 2 ({shares[1]:.1%} of the variance)")
    captions = []
    if len(shown) < len(labels):
        captions.append(f"The {len(shown)} longest of {len(labels):,} rays are drawn.")
    if lost := int((~drawable).sum()):
        rows = count(len(frame), "row")
        captions.append(f"{lost:,} of {rows} not drawn: a part is missing.")
    canvas.legend(ax, entries, points.legend_title(groups))
    canvas.caption(ax, captions)
    _rays(ax, tips, canvas.texts(labels[shown]))
    warn(notes)
    return ax


def _read(
    frame: pd.DataFrame, parts: Labels | None, exclude: list[Any]
) -> tuple[pd.DataFrame, Floats, list[str]]:
    """The parts and their centred log-ratios, which they may be already."""
    if isinstance(parts, Iterator):
        parts = as_list("parts", parts)
    try:
        read = read_parts(frame, parts, exclude)
    except CompositionError as refusal:
        try:
            positions, values = logratios.read_coordinates(frame, parts, 2, exclude)
        except CompositionError:
            raise refusal from None
        if not (values < 0).any() or logratios.off_centre(values).any():
            raise
        return frame.iloc[:, positions], values - values.mean(axis=1)[:, None], []
    logratios.refuse_zeros(read)
    return read.frame, clr(read.values), read.notes


def _components(centred: Floats) -> tuple[Floats, Floats, Floats]:
    """The first two: the rows' scores, the unit loadings and the shares of variance."""
    centred = centred - centred.mean(axis=0)
    if (total := np.square(centred).sum()) < _NO_VARIANCE * centred.size:
        raise CompositionError(
            "All rows have the same ratios, so a biplot has no variance to show."
        )
    wide = centred.shape[1] > len(centred)
    gram = centred @ centred.T if wide else centred.T @ centred
    vectors = eigh(gram, subset_by_index=(len(gram) - 2, len(gram) - 1))[1][:, ::-1]
    loadings = np.linalg.qr(centred.T @ vectors)[0] if wide else vectors
    # A component's sign is arbitrary; let its longest ray point the positive way.
    loadings = loadings * np.sign(loadings[np.abs(loadings).argmax(axis=0), [0, 1]])
    scores = centred @ loadings
    return scores, loadings, np.square(scores).sum(axis=0) / total


def _rays(ax: Axes, tips: Floats, names: list[str]) -> None:
    """Each name goes to the free place that is nearest to the end of its ray."""
    ink, paper = canvas.ink(), ax.get_facecolor()
    order = np.argsort(-np.hypot(*tips.T), kind="stable")
    for tip in tips[order]:  # first, since drawing a line moves the limits
        ax.plot(*np.outer(tip, [0, 1]), color=ink, lw=0.8, zorder=4, gid="ray")
        ax.plot(*tip, ".", color=ink, ms=4, zorder=4)
    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    to_points = 72 / ax.figure.dpi
    ends = ax.transData.transform(tips) * to_points
    low, high = ax.bbox.get_points() * to_points
    steps = np.array(list(product(np.arange(-14, 15), repeat=2))) * _LINE / 2
    taken = [(end, np.ones(2)) for end in ends]
    for ray in order:
        half = np.array([_LETTER * len(names[ray]) + 3, _LINE]) / 2
        outward = tips[ray] / max(np.abs(tips[ray] / (half + 2)).max(), 1e-300)
        spots = np.clip(ends[ray] + outward + steps, low + half, high - half)
        cost = np.hypot(*(spots - ends[ray] - outward).T)
        for centre, other in taken:
            cost += 1e3 * (np.abs(spots - centre) < half + other).all(axis=1)
        taken.append((spot := spots[cost.argmin()], half))
        apart = np.hypot(*np.maximum(np.abs(spot - ends[ray]) - half, 0)) > _LINE / 3
        leader = {"arrowstyle": "-", "ls": ":", "lw": 0.7, "shrinkA": 0, "color": ink}
        ax.annotate(
            names[ray],
            tuple(tips[ray]),
            xytext=tuple(spot - ends[ray]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            zorder=5,
            in_layout=False,
            bbox={
                "boxstyle": "square,pad=0.1",
                "fc": paper,
                "ec": "none",
                "alpha": 0.7,
            },
            arrowprops=leader if apart else None,
        )
