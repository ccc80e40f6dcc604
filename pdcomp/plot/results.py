"""The plots of what ``tune``, ``evaluate`` and ``explain`` return."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.distances import METRIC_NAMES
from pdcomp.core.methods import METHODS
from pdcomp.core.validation.evaluating import MEAN
from pdcomp.frames.messages import count
from pdcomp.frames.parts import read_parts
from pdcomp.plot import canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MOST_PARTS = 40  # each adds to the height of the figure
MOST_POINTS = 1000  # in one strip
_MOST_TICKS = 11
_LOG_ERRORS = 4  # the ratio of largest to smallest from which a scale is logarithmic
_LOG_AMOUNTS = 30  # the same, for a strip
_OFF_SCALE = 1.5  # times the worst method; beyond, the baseline would flatten curves
_DASHES = ("--", "-.", ":")
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def tuning(
    scores: pd.DataFrame,
    chosen: tuple[int, float],
    method: str,
    metric: str,
    adapted: pd.Series[bool],
    ax: Axes | None,
) -> Axes:
    k, alpha = chosen
    ax = canvas.plain_axes(ax)
    scores = scores.sort_index().sort_index(axis=1)
    scores = scores.where(np.isfinite(scores))
    error = f"Mean {METRIC_NAMES[metric]}"
    row = int(np.argmin(np.abs(scores.index.to_numpy() - alpha)))
    column = int(np.argmin(np.abs(scores.columns.to_numpy() - k)))
    notes = []
    if min(scores.shape) > 1:
        _score_map(ax, scores, error)
        best = (float(column), float(row))
    else:
        over_k = len(scores) == 1
        curve = scores.iloc[0] if over_k else scores.iloc[:, 0]
        ax.plot(curve.index, curve.to_numpy(), "o-", color=canvas.BLUE, markersize=4)
        ax.set(xlabel="k" if over_k else "alpha", ylabel=error)
        if over_k:
            _k_ticks(ax, curve.index)
        best = (k if over_k else alpha, scores.to_numpy()[row, column])
    ax.plot(*best, "*", ms=16, color=canvas.ORANGE, mec="black", mew=0.8, gid="best")
    power = "" if np.isnan(alpha) else f", alpha = {alpha:g}"
    ax.set_title(f"Method {method!r}: best at k = {k}{power}")
    if scores.isna().to_numpy().all():
        notes.append("No setting was scored.")
    elif scores.size == 1:
        notes.append("Only one setting was tried.")
    if adapted.any():
        patterns = count(len(adapted), "pattern")
        notes.append(f"Pooled over {patterns}; {adapted.sum()} tuned apart.")
    canvas.caption(ax, notes)
    return ax


def _score_map(ax: Axes, scores: pd.DataFrame, error: str) -> None:
    values = scores.to_numpy()
    known = values[~np.isnan(values)]
    # A few bad settings would otherwise take up all the colours.
    top = np.quantile(known, 0.95, method="higher") if len(known) else None
    image = ax.imshow(values, cmap="viridis", vmax=top, origin="lower", aspect="auto")
    capped = top is not None and top < known.max()
    ax.figure.colorbar(image, ax=ax, label=error, extend="max" if capped else "neither")
    for axis, grid in ((ax.xaxis, scores.columns), (ax.yaxis, scores.index)):
        ticks = range(0, len(grid), -(-len(grid) // _MOST_TICKS))
        axis.set_ticks(ticks, [f"{round(float(grid[tick]), 10):g}" for tick in ticks])
    ax.set(xlabel="k", ylabel="alpha")
    ax.grid(False)


def _k_ticks(ax: Axes, ks: pd.Index[Any]) -> None:
    if len(ks) == 1:
        ax.set_xticks(ks)
    else:
        ax.xaxis.set_major_locator(canvas.pyplot().MaxNLocator(integer=True))


def evaluation(
    methods: pd.DataFrame,
    by_k: pd.DataFrame,
    metric: str,
    n_scored: int,
    ax: Axes | None,
) -> Axes:
    summary = methods[methods["error"].notna()]
    error = f"Mean {METRIC_NAMES[metric]}"
    if len(by_k):
        ax = canvas.plain_axes(ax, 7.2)
        _error_curves(ax, summary, by_k)
        ax.set(xlabel="k", ylabel=error)
        key = "Bands: one standard error. Level lines: methods whose k was not varied."
    else:
        ax = canvas.plain_axes(ax, height=1.8 + 0.35 * len(summary))
        _error_bars(ax, summary)
        ax.set_xlabel(error)
        key = "Whiskers: one standard error."
    ax.set_title(f"Error over {count(n_scored, 'hidden row')}")
    notes = [
        f"{method}: {count(unfilled, 'row')} left unfilled, and not scored."
        for method, unfilled in methods["unfilled"].items()
        if unfilled
    ]
    canvas.caption(ax, [key, *notes])
    return ax


def _error_curves(ax: Axes, summary: pd.DataFrame, by_k: pd.DataFrame) -> None:
    curves: dict[Any, pd.DataFrame] = {
        method: curve.droplevel("method")
        for method, curve in by_k.groupby(level="method")
    }
    errors = np.append(summary["error"].drop(MEAN, errors="ignore"), by_k["error"])
    errors = errors[~np.isnan(errors)]
    entries: dict[str, Artist] = {}
    for method, overall in summary["error"].items():
        if method == MEAN and overall > _OFF_SCALE * errors.max(initial=0):
            name = f"{_method_name(method)}:\n{overall:.3g}, off the scale"
            entries[name] = canvas.symbol("^", canvas.GREY)
            continue
        # By name, not by rank, so that a method keeps its colour from table to table.
        place = [*METHODS, "auto", MEAN].index(str(method)) % len(canvas.COLOURS)
        colour = canvas.GREY if method == MEAN else canvas.COLOURS[place]
        style: dict[str, Any] = {"color": colour, "label": method}
        if (curve := curves.get(method)) is None:
            line = ax.axhline(overall, linestyle=_DASHES[place % len(_DASHES)], **style)
        else:
            mean, spread = curve[["error", "standard_error"]].to_numpy().T
            marker = canvas.MARKERS[place]
            (line,) = ax.plot(curve.index, mean, marker=marker, markersize=5, **style)
            low, high = mean - spread, mean + spread
            ax.fill_between(curve.index, low, high, color=colour, alpha=0.12, lw=0)
        entries[_method_name(method)] = line
    if len(errors) and errors.max() > _LOG_ERRORS * errors.min() > 0:
        _log_errors(ax, errors.max() / errors.min())
    ax.autoscale()
    _k_ticks(ax, by_k.index.unique("k"))
    canvas.legend(ax, entries, "Best first")


def _log_errors(ax: Axes, ratio: float) -> None:
    plt = canvas.pyplot()
    ax.set_yscale("log")
    steps = (1, 2, 3, 5) if ratio < 100 else (1,)
    ax.yaxis.set_major_locator(plt.LogLocator(subs=steps))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(plt.NullFormatter())


def _error_bars(ax: Axes, summary: pd.DataFrame) -> None:
    ax.barh(
        range(len(summary)),
        summary["error"],
        height=0.6,
        xerr=summary["standard_error"].fillna(0),
        color=[canvas.GREY if name == MEAN else canvas.BLUE for name in summary.index],
        ecolor=canvas.ink(),
    )
    ax.set_yticks(range(len(summary)), [_method_name(name) for name in summary.index])
    ax.yaxis.set_inverted(True)


def _method_name(method: Any) -> str:
    return "column means" if method == MEAN else str(method)


def imputation(data: pd.DataFrame, imputed: pd.DataFrame, ax: Axes | None) -> Axes:
    parts = read_parts(data, imputed.columns)
    mask, values = imputed.to_numpy(dtype=bool), parts.values
    shown, notes = _parts_to_show(mask.sum(axis=0))
    ax = canvas.plain_axes(ax, 7.6, max(2.8, 1.5 + 0.62 * len(shown)))
    names, thinned = [], False
    for line, part in enumerate(shown):
        known = ~np.isnan(values[:, part])
        amounts, filled = values[known, part], mask[known, part]
        places, logarithmic = _scaled(amounts)
        _strip(ax, places[~filled], line - 0.28, canvas.BLUE, 0.35, "observed")
        _strip(ax, places[filled], line - 0.02, canvas.RED, 0.7, "imputed")
        _ruler(ax, amounts, logarithmic, line + 0.17)
        names.append(canvas.text(parts.labels[part]) + " (log)" * logarithmic)
        thinned |= max(filled.sum(), (~filled).sum()) > MOST_POINTS
    ax.set_yticks(range(len(shown)), names)
    ax.set(xticks=[], xlim=(-0.04, 1.04), ylim=(len(shown) - 0.5, -0.5))
    ax.set_xlabel("Each part on its own scale, in the table's units")
    ax.set_title(f"{count(int(mask.sum()), 'cell')} imputed")
    ax.tick_params(which="both", length=0)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    colours = {"observed": canvas.BLUE, "imputed": canvas.RED}
    canvas.legend(ax, {name: canvas.symbol("o", c) for name, c in colours.items()})
    if unfilled := int(np.isnan(values).sum()):
        notes.append(f"{count(unfilled, 'cell')} left unfilled, and not drawn.")
    if thinned:
        notes.append(f"Long strips show {MOST_POINTS:,} evenly spaced quantiles.")
    canvas.caption(ax, notes)
    return ax


def _parts_to_show(n_filled: Ints) -> tuple[list[int], list[str]]:
    """The parts with the most fills; if nothing was filled, the first ones."""
    most = min(MOST_PARTS, int(np.count_nonzero(n_filled)) or len(n_filled))
    shown = canvas.largest(n_filled, most).tolist()
    if most == len(n_filled):
        return shown, []
    rest = "fewer fills" if np.count_nonzero(n_filled) > most else "no fills"
    return shown, [f"Not shown: {count(len(n_filled) - most, 'part')} with {rest}."]


def _scaled(amounts: Floats) -> tuple[Floats, bool]:
    """Places from 0 to 1, and whether they are logarithmic."""
    if not len(amounts) or not np.ptp(amounts):
        return np.full(len(amounts), 0.5), False
    logarithmic = bool(amounts.max() > _LOG_AMOUNTS * amounts.min() > 0)
    places = np.log(amounts) if logarithmic else amounts
    return (places - places.min()) / np.ptp(places), logarithmic


def _strip(
    ax: Axes, places: Floats, level: float, colour: str, opacity: float, gid: str
) -> None:
    places = np.sort(places)
    if len(places) > MOST_POINTS:
        places = places[np.linspace(0, len(places) - 1, MOST_POINTS).astype(int)]
    # Steps of the golden ratio spread neighbours evenly, with no random state.
    jitter = (np.arange(len(places)) * _GOLDEN_RATIO + 0.5) % 1 - 0.5
    size = np.clip(150 / np.sqrt(1 + len(places)), 5, 20)
    heights = level + 0.2 * jitter
    ax.scatter(places, heights, s=size, color=colour, alpha=opacity, lw=0, gid=gid)


def _ruler(ax: Axes, amounts: Floats, logarithmic: bool, level: float) -> None:
    """A strip's own axis, with ticks at round values."""
    if not len(amounts):
        return
    low, high, plt = amounts.min(), amounts.max(), canvas.pyplot()
    if low == high:
        ticks = np.array([low])
    elif logarithmic:
        steps = (1, 3) if high < 1e4 * low else (1,)
        ticks = plt.LogLocator(subs=steps, numticks=9).tick_values(low, high)
    else:
        ticks = plt.MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(low, high)
    ticks = ticks[(low <= ticks) & (ticks <= high)]
    places = _scaled(np.append(ticks, [low, high]))[0][:-2]
    style: dict[str, Any] = {"colors": canvas.GREY, "linewidths": 0.8}
    ax.hlines(level, 0, 1, **style)
    ax.vlines(places, level, level + 0.06, **style)
    for place, tick in zip(places, ticks, strict=True):
        label = f"{tick:,.10g}" if low < high else f"{tick:,.4g}"
        words: dict[str, Any] = {"ha": "center", "va": "top", "fontsize": "small"}
        ax.text(place, level + 0.09, label, gid="tick", **words)
