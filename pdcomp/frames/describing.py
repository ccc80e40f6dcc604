"""What ``help()`` shows of the shared options: their text, groups and defaults."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

from pdcomp.frames.options import DEFAULTS

Function = TypeVar("Function", bound=Callable[..., Any])

# The order of help(). The first group, which needs no heading, is what most calls use.
_GROUPS = {
    "": ("parts", "total", "method", "by", "limits"),
    "The table": ("zeros", "scale", "aggregates", "reference", "where", "max_gap"),
    "Context": ("entity", "time", "coordinates", "covariates", "cycles"),
    "Bounds and sums": ("lower", "margins", "integers"),
    "The method": (
        *("estimate", "k", "alpha", "adaptive"),
        *("donors", "fallback", "min_pattern_rows", "repeats"),
    ),
    "Running": ("errors", "random_state", "n_jobs", "progress"),
}
_ORDER = [name for group in _GROUPS.values() for name in group]

_TEXT = {
    "k": """int or sequence of int, optional
    The number of neighbours, or the grid to tune it over; by default 2 to 10. For
    ``"local"`` it is the size of the neighbourhood, and for the regressions that of
    their k-NN start; those have a fixed default.""",
    "alpha": """float or sequence of float, optional
    The power of the Fréchet mean, or the grid to tune it over, for ``"jsd"``. By
    default -1 to 1 by 0.1, and only above 0 if the table has a zero.""",
    "adaptive": """bool, default True
    Tune a pair for each pattern of missing parts, rather than one for all.""",
    "by": """label, list or whatever ``DataFrame.groupby`` takes, optional
    Search for donors within these groups. With ``zeros="counts"``, each group has its
    own level of each part.""",
    "parts": """list of labels, optional
    The columns of the composition. By default the numeric ones, less those that
    other options name.""",
    "total": """"auto", float, label, Series or None, default "auto"
    What a row sums to: a number, or a column's name or a Series with each row's own.
    None if unknown (mg/L, spending). ``"auto"`` reads it from the complete rows.""",
    "method": """str, optional
    ``"jsd"`` (the paper's), ``"auto"`` (the most accurate: a blend chosen by
    cross-validation), ``"local"``, ``"aitchison"``, ``"euclidean"``, ``"lm"``,
    ``"lts"`` or ``"lts_noise"``. By default ``"jsd"``; with context, ``"auto"``.""",
    "entity": """label or list of labels, optional
    Rows that measure the same thing again, such as a well or a country.
    Unlike `by`, it bars no donor. Context may be in columns or in index levels.""",
    "time": """label, optional
    The rows' order, as numbers, dates or periods.""",
    "coordinates": """list of labels, optional
    One to three columns in one unit, read as a position.""",
    "covariates": """list of labels, optional
    Any other numbers, text, categories or booleans.""",
    "reference": """DataFrame, optional
    Learn from this table's rows instead.""",
    "fallback": """bool, default True
    Search the whole table for a row whose group is missing or has no donors. If
    False, such a row stays unfilled.""",
    "errors": """{"warn", "raise"}, default "warn"
    What to do if a row cannot be filled: leave it and warn, or raise.""",
    "limits": """float, Series, mapping, DataFrame or "min", optional
    Detection limits: for all parts, by part or by cell. A mapping's value may be a
    column's label or a Series, for a limit by row. ``"min"`` is the part's smallest
    detected value. A gap with a limit is censored: its fill lies strictly below, and
    comes from a model of its own, whatever `method` is.""",
    "lower": """float, Series, mapping or DataFrame, optional
    Lower bounds, given like `limits`. A cell may have both.""",
    "scale": """mapping, optional
    Factors that bring parts into the unit of the others, as ``{"Ba": 1e-4}`` brings
    ppm into percent. Results and bounds are in each column's own unit.""",
    "aggregates": """mapping, optional
    From a column that holds a subtotal to its members: a list, or a mapping to their
    weights. A member may be a subtotal too. A list that ends in ``...`` has further
    members, which the table lacks. Gaps in members and subtotals are filled.""",
    "estimate": """{"typical", "mean"}, default "typical"
    ``"typical"`` is least wrong for one cell, but falls short when added up in skewed
    or sparse parts. ``"mean"``, the mean of the draws, is for sums and averages.""",
    "zeros": """{"keep", "below", "counts"}, default "keep"
    What a zero is. ``"keep"``: a value. ``"below"``: a non-detect, filled below
    `limits` or else the part's smallest detected value; blanks take no limit.
    ``"counts"``: too rare to be counted, and given an expected count below 1.""",
    "cycles": """"auto", period, list of periods or None, default "auto"
    Rhythms in `time`, such as ``["1D", "7D"]``, or ``12`` for plain numbers. With
    dates, ``"auto"`` tries the day, the week and the year, and keeps what helps.""",
    "where": """boolean Series or DataFrame, optional
    Fill only the gaps marked True, by row or by cell. The others keep their room.""",
    "max_gap": """int or span of time, optional
    A longer run of gaps in one part of one entity stays open, whole. Needs `time`.""",
    "margins": """Series, DataFrame or list of them, optional
    What the parts sum to down the table: a Series by part, or a frame like
    ``df.groupby("year").sum()``. NaN is unknown. The fills move until these hold.""",
    "integers": """bool, default False
    Round each fill up or down so that totals, subtotals, bounds and margins hold.""",
    "repeats": """int, optional
    Repeats of the cross-validation. By default, as many as the gaps deserve.""",
    "random_state": """int, Generator or None, default 0
    Seeds whatever is random. None gives another result each time.""",
    "donors": """{"auto", "complete", "all"}, default "auto"
    Whether incomplete rows lend the cells that they observed. ``"auto"``: always for
    the methods ``"local"`` and ``"auto"``, and else if few rows are complete.""",
    "min_pattern_rows": """int, default 5
    A pattern with fewer rows takes the pooled pair. 1 is the paper's rule.""",
    "n_jobs": """int or None, default -1
    Threads to use: -1 for all cores, -2 for all but one, None for one.""",
    "progress": """bool, default True
    Show a progress bar for a step that takes more than two seconds.""",
}


def describe(documented: Any, names: Collection[str]) -> None:
    """Put some options, by group, in place of a docstring's ``{options}``.

    ``{option_names}`` lists them only, for a call that takes them as `impute` does.
    """
    if not documented.__doc__:
        return
    full, brief = [], ["**options", "    As in `impute`:", ""]
    for title, group in _GROUPS.items():
        if own := [name for name in group if name in names]:
            full += [f"[{title}]"] * bool(title)
            full += [f"{name} : {_TEXT[name]}" for name in own]
            line = f"{title or 'First'}: {', '.join(f'`{name}`' for name in own)}"
            brief += textwrap.wrap(
                line, 84, initial_indent="    - ", subsequent_indent=" " * 6
            )
        if not title:
            full += ["", "Other Parameters", "----------------"]
    text = inspect.cleandoc(documented.__doc__).replace("{options}", "\n".join(full))
    documented.__doc__ = text.replace("{option_names}", "\n".join(brief))


def shows(options: type) -> Callable[[Function], Function]:
    """Spell ``**options`` out in a function's signature and docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        names = [n for n in _ORDER if n in options.__annotations__]
        defaults = cast("dict[str, Any]", DEFAULTS)
        keyword = inspect.Parameter.KEYWORD_ONLY
        shared = [inspect.Parameter(n, keyword, default=defaults[n]) for n in names]
        function.__signature__ = signature.replace(parameters=named + shared)  # type: ignore[attr-defined]
        grid = [p.name for p in named if p.name in ("k", "alpha", "adaptive")]
        describe(function, grid + names)
        return function

    return decorate
