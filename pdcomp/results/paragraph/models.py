"""The models that gave the fills, their parameters and their held-out errors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pdcomp.core.arrays import Bools
from pdcomp.core.data.status import Note
from pdcomp.core.distances import METRIC_NAMES
from pdcomp.frames.context import context_labels
from pdcomp.frames.groups import key_columns
from pdcomp.frames.messages import count
from pdcomp.results.paragraph.gaps import CENSORED
from pdcomp.results.paragraph.record import Record, series, were

SHOWN = 0.005  # a smaller share would be printed as 0%
_REGRESSION = "iterative {} regression in pivot coordinates (Hron et al. 2010)"
METHOD_NAMES = {
    "jsd": (
        "the Fréchet mean of the k nearest rows in Jensen-Shannon divergence "
        "(Tsagris et al.)"
    ),
    "local": (
        "local ridge regression on the other parts (Cleveland and Devlin 1988) "
        "averaged with kriging from the nearest rows (Cressie 1993)"
    ),
    "linear": "ridge regression on the other parts",
    "context": "a prediction from the context alone",
    "context+anomalies": (
        "the context's prediction adjusted by its errors in the row's observed parts"
    ),
    "local+context": (
        "local regression (Cleveland and Devlin 1988) on the observed parts and the "
        "context's prediction"
    ),
    "local+anomalies": (
        "local regression on the observed parts, the context's prediction and its "
        "errors in the observed parts"
    ),
    "aitchison": (
        "the size-adjusted median of the k nearest rows in Aitchison distance "
        "(Hron et al. 2010)"
    ),
    "euclidean": (
        "the size-adjusted mean of the k nearest rows in Euclidean distance "
        "(Hron et al. 2010)"
    ),
    "lm": _REGRESSION.format("least-squares"),
    "lts": _REGRESSION.format("least-trimmed-squares"),
    "lts_noise": _REGRESSION.format("least-trimmed-squares") + " with added noise",
}


def censored(record: Record) -> Iterator[str]:
    request, model = record.request, record.fitted.censoring
    zeros = ["zero_replaced"] * (request.settings.zeros == "below")
    cells = record.cells(*CENSORED, *zeros)
    if model is None or not cells.any():
        return
    if request.layout.least is not None or (
        zeros and request.options["limits"] is None
    ):
        yield "Where no limit was stated, the part's smallest detected value served."
    modelled = model.modelled[: cells.shape[1]]
    if number := int(cells[:, modelled].sum()):
        centre = "mean" if request.settings.estimate == "mean" else "median"
        yield (
            f"{were(number, 'censored value')} replaced by the conditional {centre} "
            f"within the limits{_limits(record, cells & modelled)}, under a "
            "multivariate Tobit model (Tobin 1958) of the parts' logarithms, each "
            f"bent toward normality, given {_given(record, 'the other parts')}."
        )
    if (ruled := cells.any(axis=0) & ~modelled).any():
        yield (
            f"Too few values of {series(request.parts.labels[ruled])} were detected "
            f"for a model, so {were(int(cells[:, ruled].sum()), 'censored value')} set "
            "to about 0.65 times an upper limit or 1.5 times a lower one."
        )


def _limits(record: Record, cells: Bools) -> str:
    """Their values, in each column's own unit."""
    table, parts, named = record.request.table, record.request.parts, []
    for part in np.flatnonzero(cells.any(axis=0)).tolist():
        for word, bounds in (("above", table.lower), ("below", table.upper)):
            assert bounds is not None
            own = bounds[cells[:, part], part] / parts.scale[part]
            if len(own := own[own > 0]):
                ends = dict.fromkeys(f"{end:.4g}" for end in (own.min(), own.max()))
                named.append(f"{parts.labels[part]} {word} {' to '.join(ends)}")
    return f" ({series(named)})"


def _given(record: Record, *first: str) -> str:
    table = record.request.table
    group = [] if table.n_groups is None else ["the row's group"]
    return series([*first, *group, *_context(record)])


def imputed(record: Record) -> Iterator[str]:
    if not (number := record.number("imputed")):
        return
    if not record.filled.asked:  # what a model's fill left of the row
        yield f"{were(number, 'missing value')} then given by the rest of the sum."
        return
    yield (
        f"{were(number, 'missing value')} assumed to be missing at random and imputed "
        f"by {_method(record)}."
    )
    yield from _donors(record)
    yield from _uses_of_context(record)
    yield from _parameters(record)
    yield from _held_out_error(record)
    if record.request.settings.estimate == "mean":
        yield (
            "So that sums are preserved, each prediction was replaced by the mean of a "
            "predictive distribution, made of the held-out errors of similar rows "
            "(Schenker and Taylor 1996)."
        )


def counts(record: Record) -> Iterator[str]:
    model, number = record.fitted.counting, record.number("zero_replaced")
    if model is None or not number:
        return
    mean = record.request.settings.estimate == "mean"
    centre = "posterior mean" + ("" if mean else ", taken on the square-root scale,")
    given = _given(record, "the row's size", "its other counts")
    yield (
        f"{were(number, 'zero')} replaced by a rate between 0 and 1: its {centre} "
        f"given {given}, under a Poisson-lognormal model (Aitchison and Ho "
        f"1989) with {count(model.rank, 'latent factor')}."
    )
    if model.shift > 0:
        yield "The rates were lowered to match the estimated unseen share (Good 1953)."


def _method(record: Record) -> str:
    methods = None if record.tuning is None else record.tuning.methods
    if methods is None:
        return _named(record.fitted.lead.name)
    weights = methods["weight"][methods["weight"] >= SHOWN].sort_values(ascending=False)
    if len(weights) == 1:
        return _named(str(weights.index[0]))
    shares = series(
        f"{weight:.0%} for {_named(str(name))}" for name, weight in weights.items()
    )
    return f"a blend of predictions, with weights from cross-validation of {shares}"


def _named(method: str) -> str:
    return METHOD_NAMES.get(method, f"the method {method!r}")


def _context(record: Record) -> list[str]:
    named = context_labels(record.request.options)
    return [f"the {option} ({series(labels)})" for option, labels in named.items()]


def _donors(record: Record) -> Iterator[str]:
    request, donors = record.request, record.fitted.method.donors
    rows = count(len(donors), "complete row" if donors.measured is None else "row")
    source = "" if request.reference is None else " of a reference table"
    lent = "" if donors.measured is None else ", each lending only what it had observed"
    if request.reference is None and request.table.censored.any():
        lent += " (censored values, once filled, counted as observed)"
    yield f"The donors were {rows}{source}{lent}."
    if (groups := request.table.n_groups) is not None:
        keys = key_columns(request.frame, request.options["by"])
        by = f" by {series(keys)}" if keys else ""
        yield f"They were sought within each of {count(groups, 'group')}{by}."


def _uses_of_context(record: Record) -> Iterator[str]:
    if (context := record.request.table.context) is None:
        return
    yield (
        f"The context was {series(_context(record))}; its prediction came from "
        "regression kriging (Cressie 1993)."
    )
    if (expectation := record.fitted.blend.context) is not None and expectation.cycles:
        yield (
            f"The model of time had cycles ({series(expectation.cycles.values())}), "
            "fitted by dynamic harmonic regression (Young et al. 1999)."
        )
    kept = {} if expectation is None else expectation.cycles
    if tried := [c.name for c in context.cycles if c.given and c.label not in kept]:
        yield f"No cycle of {series(tried)} was found in the data, so none was used."
    if record.tuning is None or record.tuning.context is None:
        return
    gains = record.tuning.context["gain"]
    if len(useful := gains[gains >= SHOWN]):
        saved = series(f"{gain:.0%} ({name})" for name, gain in useful.items())
        yield f"Given the rest, it lowered the held-out error by {saved}."
    else:
        yield "None of them lowered the held-out error."


def _parameters(record: Record) -> Iterator[str]:
    fitted, tuning = record.fitted, record.tuning
    tuned, axes = fitted.tuned, dict(fitted.tuned.grid.axes)
    if not axes or len(fitted.blend.members) > 1:
        return
    if tuning is None or tuned.grid.size == 1:
        point = tuned.grid.points()[tuned.pooled]
        used = series(_span(name, [point[name]]) for name in reversed(axes))
        why = ", as there were too few to tune" * (Note.NOT_TUNED in fitted.notes)
        yield f"The method used {used}{why}."
        return
    grid = series(_span(n, axes[n]) for n in reversed(axes) if len(axes[n]) > 1)
    points = [tuned.grid.points()[p] for p in np.unique(tuned.best).tolist()]
    used = series(_span(name, [p[name] for p in points]) for name in reversed(axes))
    each = " for each common pattern of gaps" * (len(points) > 1)
    yield f"Cross-validation over {grid} chose parameters{each}: {used}."


def _span(name: str, values: Sequence[float]) -> str:
    low, high = min(values), max(values)
    return f"{name} = {low:g}" if low == high else f"{name} from {low:g} to {high:g}"


def _held_out_error(record: Record) -> Iterator[str]:
    fitted = record.fitted
    error = float(fitted.tuned.scores[fitted.tuned.pooled])
    error = error if fitted.choice is None else fitted.choice.error
    if not np.isnan(error):
        yield (
            "With gaps like the table's own made in other rows, the mean "
            f"{METRIC_NAMES[fitted.metric]} between the true and the imputed row was "
            f"{error:.3g} (in the cross-validation that made these choices)."
        )
