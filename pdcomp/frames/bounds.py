"""Read ``limits=`` and ``lower=``, and check that they suit the table."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.errors import CompositionError
from pdcomp.frames import aligned, cells, messages
from pdcomp.frames.doubts.sample import resting_on
from pdcomp.frames.messages import listing
from pdcomp.frames.parts import Parts, find_columns

NAMES = "limits", "lower"
LEAST = "min"  # as a limit: the part's smallest detected value
MOSTLY = 0.8  # of a part's cells; with more censored, even its mean is unsure
FAR = 5.0  # times; limits differ less between labs, and units by 10 at the least
LEAST_DETECTED = 10  # values, of which one would come near a limit that is in force
WERE_ZERO = "were_zero"  # among the options: the gaps that the table showed as 0
_WHAT = {"limits": "Limits", "lower": "Lower bounds"}
_PAIRED = "_pdcomp_lower"


def pair(limits: pd.DataFrame, with_lower: list[Hashable]) -> None:
    """Note on this very frame which parts also have lower bounds, to warn if it comes
    without them. Unlike ``attrs``, the note passes to no other frame.
    """
    if with_lower:
        vars(limits)[_PAIRED] = with_lower


def bound_columns(frame: pd.DataFrame, options: Mapping[str, Any]) -> list[Hashable]:
    """The columns that hold a part's bound by row."""
    by_part = [options[name] for name in NAMES if isinstance(options[name], Mapping)]
    return [
        label
        for given in by_part
        for bound in given.values()
        if not isinstance(bound, Real)
        and (isinstance(bound, pd.Series) or pd.api.types.is_hashable(bound))
        for label in (
            aligned.own_column(frame, bound)
            if isinstance(bound, pd.Series)
            else [bound]
        )
        if label in frame.columns
    ]


def is_least(limit: Any) -> bool:
    return isinstance(limit, str) and limit == LEAST


def has_least(limits: Any) -> bool:
    each = limits.values() if isinstance(limits, Mapping) else [limits]
    return any(map(is_least, each))


def with_least(parts: Parts, limits: Any) -> Any:
    """The limits, with a number in place of each "min"."""
    if is_least(limits):
        limits = dict.fromkeys(parts.labels, LEAST)
    if not has_least(limits) or LEAST in parts.source.columns:
        return limits
    least = dict(zip(parts.labels, parts.least, strict=True))
    return {p: least.get(p) if is_least(v) else v for p, v in limits.items()}


def read_bounds(parts: Parts, options: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a table: each censored cell's bounds, and NaN for other cells."""
    if all(options[name] is None for name in NAMES):
        return {}
    gaps, bounds = np.isnan(parts.values), []
    for name in NAMES:
        # Nothing shows that an empty row was analysed, unless its own cells say so.
        by_cell = isinstance(options[name], pd.DataFrame)
        reached = gaps & (by_cell | ~gaps.all(axis=1, keepdims=True))
        bound = read_by_cell(parts.source, parts.labels, options[name], name)
        bounds.append(np.where(reached, bound, np.nan))
    upper, lower = bounds
    lower[lower == 0] = np.nan
    if (closed := upper <= np.fmax(lower, 0)).any():
        shown = pd.DataFrame(upper, parts.source.index, parts.labels)
        raise CompositionError(
            "No value lies between 0, or its lower bound, and a limit of "
            f"{messages.cells(shown, closed)}. Write the value in such a cell, or make "
            "its bound NaN."
        )
    # The row's sum counted these as 0, which `left_out` reads from this bound.
    lower[np.isnan(lower) & options.get(WERE_ZERO, False)] = 0
    stated = all(isinstance(options[name], pd.DataFrame | None) for name in NAMES)
    return {
        "upper": upper * parts.scale,
        "lower": lower * parts.scale,
        "stated_bounds": stated,
    }


def doubts(parts: Parts, options: Mapping[str, Any]) -> list[str]:
    """Lines for the call's warning."""
    if all(options[name] is None for name in NAMES):
        return []
    values, gaps, lines = parts.given, np.isnan(parts.given), []
    censored = np.zeros(gaps.shape, dtype=bool)

    def about(which: Bools, text: str, seen: Ints | None = None) -> None:
        if which.any():
            few = (
                "" if seen is None else resting_on(seen[which].min(), "detected value")
            )
            lines.append(text.format(listing(parts.labels[which])) + few)

    if options["lower"] is None and isinstance(options["limits"], pd.DataFrame):
        about(
            parts.labels.isin(vars(options["limits"]).get(_PAIRED, []))
            & gaps.any(axis=0),
            "limits= came from parse without the lower bounds of {}, so their fills "
            "may fall below them. Pass its .lower as lower=, or call .impute() on the "
            "result of parse.",
        )
    for name in (name for name in NAMES if options[name] is not None):
        given = options[name]
        bound = read_by_cell(parts.source, parts.labels, given, name)
        has, by_cell = ~np.isnan(bound), isinstance(given, pd.DataFrame)
        censored |= has & gaps
        reached = bool((has & gaps).any())
        if not reached and (subtotals := options["aggregates"]):
            theirs = of_subtotals(parts.source, list(subtotals), options)
            reached = not np.isnan(theirs).all()
        if not reached and (not by_cell or given.notna().any(axis=None)):
            zeros = " Zeros that are non-detects need zeros='below'."
            lines.append(
                f"{name}= reached no cell: a bound counts only for a gap in a part."
                + zeros * bool(name == "limits" and (values == 0).any())
            )
        # Bounds for the gaps alone, of which some lie on values instead.
        astray = (has & ~gaps).any(axis=0) & (gaps & ~has).any(axis=0)
        astray &= has.sum(axis=0) <= gaps.sum(axis=0)
        about(
            astray & by_cell,
            f"{name}= has bounds on observed cells of {{}}, and none on some gaps. If "
            "the rows were sorted or renumbered, do that before parse.",
        )
        if name == "limits":
            limit = np.where(gaps, bound, np.nan)
            detected = np.where(values > 0, values, np.nan)
            highest, count = np.fmax.reduce(limit, initial=0), (values > 0).sum(axis=0)
            about(
                (count >= 3) & (highest > FAR * np.fmax.reduce(detected, initial=0)),
                "Limits of {} are far above every detected value, so those fills may "
                "be too high. Check that limits= is in the column's unit.",
                count,
            )
            about(
                (not by_cell)
                & (count >= LEAST_DETECTED)
                & (highest > 0)
                & (FAR * highest < np.fmin.reduce(detected, initial=np.inf)),
                "No detected value of {} comes near its limit, yet limits= put all its "
                "gaps below that. If some were not measured, mark the non-detects with "
                "parse instead.",
                count,
            )
    seen, reference = (~gaps).sum(axis=0), options.get("reference")
    if isinstance(reference, pd.DataFrame) and reference.columns.is_unique:
        seen += reference.count().reindex(parts.labels, fill_value=0).to_numpy()
    number = censored.sum(axis=0)
    about(
        number > MOSTLY * np.maximum(number + seen, LEAST_DETECTED),
        f"Over {MOSTLY:.0%} of the cells of {{}} are censored, so their fills are "
        "mostly extrapolation. A reference= in which they were measured would help.",
    )
    return lines


def of_subtotals(
    frame: pd.DataFrame, labels: list[Hashable], options: Mapping[str, Any]
) -> list[Floats]:
    """Their gaps' limits and lower bounds. One for all parts is not theirs."""
    found = []
    for name in NAMES:
        given = options[name]
        named = isinstance(given, pd.DataFrame | Mapping | pd.Series)
        bound = read_by_cell(frame, pd.Index(labels), given if named else None, name)
        found.append(np.where(frame[labels].isna(), bound, np.nan))
    return found


def read_by_cell(
    frame: pd.DataFrame, labels: pd.Index[Any], given: Any, name: str
) -> Floats:
    """A bound in any of its forms, as (row, label), with NaN for none."""
    result = np.full((len(frame), len(labels)), np.nan)
    if given is None:
        return result
    if isinstance(given, Real | pd.Timedelta):
        given = dict.fromkeys(labels, given)
    if isinstance(given, pd.DataFrame):
        given = aligned.by_row(given, frame.index, name)
        given = given.loc[:, given.notna().to_numpy().any(axis=0)]
        find_columns(frame, given.columns, name)
        places = labels.get_indexer(given.columns)
        result[:, places[places >= 0]] = aligned.amounts(
            given.loc[:, places >= 0], _WHAT[name]
        )
        return result
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"{name} must be a number, a Series or mapping by part, or a DataFrame by "
            f"cell, not {type(given).__name__}."
        )
    bounds = [(label, b) for label, b in given.items() if not _is_blank(b)]
    # A bound for a column that was left out of the parts does no harm; a typo would.
    find_columns(frame, [label for label, _ in bounds], name)
    for label, bound in bounds:
        if label in labels:
            result[:, labels.get_loc(label)] = _by_row(frame, label, bound, name)
    return result


def _is_blank(bound: Any) -> bool:
    return pd.api.types.is_scalar(bound) and pd.isna(bound)


def _by_row(
    frame: pd.DataFrame, label: Hashable, bound: Any, name: str
) -> Floats | float:
    what = _WHAT[name]
    if isinstance(bound, pd.Series):
        column = aligned.by_row(bound, frame.index, name).to_frame(label)
        return aligned.amounts(column, what)[:, 0]
    bound = cells.in_hours(bound)
    if (
        isinstance(bound, Real)
        and (name == "lower" or bound)
        and 0 <= float(bound) < np.inf
    ):
        return float(bound)
    if (
        not isinstance(bound, Real)
        and pd.api.types.is_hashable(bound)
        and bound in frame.columns
    ):
        return aligned.amounts(aligned.one_each(frame, [bound], name), what)[:, 0]
    raise CompositionError(
        f"The {'limit' if name == 'limits' else 'lower bound'} of {listing([label])} "
        "must be a positive number, a column's label, a Series, or NaN for none, not "
        f"{listing([bound])}."
    )
