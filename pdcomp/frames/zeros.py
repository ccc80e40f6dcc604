"""Read ``zeros=``: check counts, or turn zeros into gaps with a limit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats
from pdcomp.errors import CompositionError
from pdcomp.frames import bounds, messages
from pdcomp.frames.messages import listing
from pdcomp.frames.options import Options
from pdcomp.frames.parts import Parts, read_same_parts


def smallest(parts: Parts, options: Options) -> Floats | None:
    """Each part's least value above 0 in the rows to learn from; NaN if none."""
    if options["zeros"] == "keep":
        return None
    if (frame := options["reference"]) is None:
        return parts.least
    reference = read_same_parts(frame, parts.labels, "reference")
    if options["zeros"] == "counts":
        _check_whole(reference, "reference")
        return reference.least
    return np.fmin(parts.least, reference.least)


def read(
    parts: Parts, options: Mapping[str, Any], least: Floats | None
) -> tuple[Parts, Mapping[str, Any]]:
    """The parts and bounds as the engine is to have them."""
    if options["zeros"] == "counts":
        _check_counts(parts, options)
    if options["zeros"] != "below" or least is None:
        return parts, options
    zeros, limits = _replaceable(parts, least), options["limits"]
    stated = bounds.read_by_cell(parts.source, parts.labels, limits, "limits")
    by_cell = np.where(zeros, np.where(np.isnan(stated), least, stated), np.nan)
    if isinstance(limits, pd.DataFrame):
        # Limits on a part's blanks and on none of its values are those of parse.
        censored = ~np.any(~np.isnan(stated) & (parts.given > 0), axis=0)
        by_cell = np.where(np.isnan(parts.given) & censored, stated, by_cell)
    given, values = (np.where(zeros, np.nan, x) for x in (parts.given, parts.values))
    new = {"limits": by_cell}
    lower = bounds.read_by_cell(parts.source, parts.labels, options["lower"], "lower")
    if (above := zeros & (lower >= by_cell)).any():  # such a bound is for the blanks
        new["lower"] = np.where(np.isnan(given) & ~above, lower, np.nan)
    frames = {n: pd.DataFrame(new[n], parts.source.index, parts.labels) for n in new}
    options = {**options, **frames, bounds.WERE_ZERO: zeros}
    return replace(parts, given=given, values=values), options


def notes(parts: Parts, least: Floats | None) -> list[str]:
    """Lines for the call's warning."""
    if least is None:
        return []
    zeros, lines = parts.given == 0, []
    if (never := zeros.any(axis=0) & np.isnan(least)).any():
        lines.append(
            f"{messages.count(int(never.sum()), 'part')} "
            f"({listing(parts.labels[never])}): never above 0 in the rows that were "
            "learnt from, so the zeros stay. Drop such parts before taking log-ratios."
        )
    # A row that is zero in every part has a status of its own.
    empty = zeros.any(axis=1) & ~zeros.all(axis=1) & ~_has_scale(parts, least)
    if empty.any():
        lines.append(
            f"{messages.rows(parts.source.index[empty])}: no known part is above 0, so "
            "the zeros stay."
        )
    return lines


def unreached(parts: Parts, options: Options) -> list[str]:
    if options["zeros"] == "keep" or not parts.given.all():
        return []
    blanks = " Blanks stay missing at random, whatever limits= is."
    return [
        f"zeros={options['zeros']!r} reached no cell: no part has a zero."
        + blanks * (options["zeros"] == "below" and options["limits"] is not None)
    ]


def untuned(options: Options) -> list[str]:
    return [
        "zeros='counts' has nothing to tune: its model learns its rank and shrinkage "
        "from the counts. These scores are for filling blanks."
    ] * (options["zeros"] == "counts")


def check_scorable(options: Options) -> None:
    if options["zeros"] == "counts":
        raise ValueError(
            "evaluate hides known cells, and the rate behind a count of 0 is never "
            "known. Without zeros= it scores the fills of blanks."
        )


def _has_scale(parts: Parts, least: Floats) -> Bools:
    return np.any((parts.given > 0) & ~np.isnan(least), axis=1)


def _replaceable(parts: Parts, least: Floats) -> Bools:
    return (parts.given == 0) & ~np.isnan(least) & _has_scale(parts, least)[:, None]


def _check_counts(parts: Parts, options: Mapping[str, Any]) -> None:
    if options["integers"]:
        raise ValueError(
            "zeros='counts' gives counts between 0 and 1, which integers=True forbids. "
            "To have whole numbers in the blanks, fill those in a call of their own."
        )
    if options["scale"] is not None:
        raise ValueError(
            "zeros='counts' needs the counts as they were made, so it takes no scale=. "
            "Give that to close or clr afterwards."
        )
    _check_whole(parts, "table")


def _check_whole(parts: Parts, name: str) -> None:
    if (
        broken := np.abs(parts.given - np.rint(parts.given)) > parts.eps * parts.given
    ).any():
        raise CompositionError(
            f"zeros='counts' needs whole numbers, but the {name} has "
            f"{messages.cells(parts.frame, broken)}. Shares have lost how much was "
            "counted: pass the raw counts. For measurements, use zeros='below'."
        )
