"""What ``tune`` returns, and how it is made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Floats, Ints
from pdcomp.core.distances import METRIC_NAMES
from pdcomp.core.methods.base import Grid
from pdcomp.errors import CompositionError
from pdcomp.frames.imputing import Imputer
from pdcomp.frames.messages import count, warn
from pdcomp.frames.request import Request
from pdcomp.plot import results as plots
from pdcomp.results.shown import Shown, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Shown):
    """The parameters that cross-validation chose.

    Attributes
    ----------
    k : int or None
        The best number of neighbours, pooled over all patterns; None for a method
        that has none.
    alpha : float
        The best power, pooled; NaN for a method that has none.
    scores : DataFrame
        The mean error of the hidden rows, alpha by k. A parameter that the method
        lacks has the one label NaN; parameters of its own are levels of the index.
    patterns : DataFrame
        A row per pattern that needs donors: a column per part (True is missing),
        ``n_rows``, the ``k`` and ``alpha`` it takes, and whether they were
        ``adapted`` to it or are the pooled pair.
    metric : {"aitchison", "jsd"}
        How errors were measured: by JSD if the table has a zero.
    method : str
        The method that was tuned; of a blend, the lead, which is ``"local"`` unless
        ``"jsd"`` or ``"lm"`` has most of the weight.
    methods : DataFrame or None
        For ``method="auto"``, and with context: each candidate's ``error``, the
        ``standard_error`` of its difference from ``"local"``, and its ``weight``.
    context : DataFrame or None
        For each option of context: the held-out ``error_without`` it, and the
        ``gain``, the share of that error which it takes away.
    """

    k: int | None
    alpha: float
    scores: pd.DataFrame
    patterns: pd.DataFrame
    metric: str
    method: str
    methods: pd.DataFrame | None
    context: pd.DataFrame | None = None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the error over alpha and k, with the best pair marked."""
        if self.k is None or self.scores.index.nlevels > 1:
            raise ValueError(
                f"The plot is over k and alpha, which are not the parameters of "
                f"method={self.method!r}. Its errors are in .scores."
            )
        best, adapted = (self.k, self.alpha), self.patterns.iloc[:, -1]
        return plots.tuning(self.scores, best, self.method, self.metric, adapted, ax)

    def _lines(self) -> list[str]:
        alpha = "" if np.isnan(self.alpha) else f", alpha={self.alpha:g}"
        k = "" if self.k is None else f", k={self.k}"
        chosen = f"method={self.method!r}{k}{alpha}"
        if self.methods is not None and self.methods["weight"].get(self.method, 0) < 1:
            chosen = "a blend"
        lines = [f"{chosen}, by {METRIC_NAMES[self.metric]}"]
        if adapted := int(self.patterns.iloc[:, -1].sum()):
            patterns = count(len(self.patterns), "pattern")
            lines[0] += f"; {adapted} of {patterns} tuned apart"
        if self.methods is not None:
            weights = self.methods["weight"].sort_values(ascending=False, kind="stable")
            shares = [f"{w:.0%} {name!r}" for name, w in weights.items() if w]
            errors = [f"{name} {short(e)}" for name, e in self.methods["error"].items()]
            lines.append("Chose " + " + ".join(shares))
            lines.append("Held-out errors: " + ", ".join(errors))
        if self.context is not None:
            gains = [f"{name}: {g:.0%}" for name, g in self.context["gain"].items()]
            lines.append("Error saved by " + ", ".join(gains))
        return lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        parts = self.patterns.iloc[:, :-4]
        missing = [", ".join(map(str, parts.columns[row])) for row in parts.to_numpy()]
        index = pd.Index(missing, name="missing")
        tables = {
            "patterns": self.patterns.iloc[:, -4:].set_axis(index),
            "scores": self.scores,
            "methods": self.methods,
            "context": self.context,
        }
        shown = {name: t for name, t in tables.items() if t is not None}
        return {name: t for name, t in shown.items() if t.notna().any(axis=None)}


def tune(request: Request) -> Tuning:
    imputer = Imputer.fit(request, always_tune=True, worth=True)
    fitted, tuning = imputer.fitted, tuning_of(imputer)
    if tuning is None:
        raise CompositionError(
            "Tuning hides parts in some donors and fills them from the others, but "
            f"the table has {len(fitted.method.donors)} that can serve. Pass "
            "donors='all' or a reference=, or give impute a k and an alpha."
        )
    warn(imputer.notes(request, request.left(fitted.fill(request.table))))
    return tuning


def parameters(grid: Grid, points: Ints) -> pd.DataFrame:
    """The k and alpha at some points; NaN at -1, and where the method has none."""
    table = pd.DataFrame(grid.points()).reindex(index=points, columns=["k", "alpha"])
    return table.reset_index(drop=True)


def tuning_of(imputer: Imputer) -> Tuning | None:
    """None if nothing was tuned."""
    fitted = imputer.fitted
    tuned, choice = fitted.tuned, fitted.choice
    if not tuned.n_scored and choice is None:
        return None
    labels = imputer.layout.names[fitted.seen]
    missing = tuned.patterns[:, : len(labels)].reshape(-1, len(labels))
    columns = [
        pd.DataFrame(missing, columns=labels.to_flat_index()),
        pd.DataFrame({"n_rows": tuned.n_rows}),
        parameters(tuned.grid, tuned.best).assign(adapted=tuned.adapted),
    ]
    patterns = pd.concat(columns, axis=1).iloc[np.argsort(-tuned.n_rows, kind="stable")]
    methods = context = None
    scores = tuned.scores
    if choice is not None:
        errors = {"error": choice.errors, "standard_error": choice.standard_errors}
        candidates = pd.Index(choice.candidates, name="method")
        methods = pd.DataFrame({**errors, "weight": choice.weights}, candidates)
        if np.isnan(scores).all():
            scores = choice.errors[:1]
        if choice.without is not None:
            without = pd.Series(choice.without).rename_axis("option")
            gain = 1 - choice.error / without
            context = pd.DataFrame({"error_without": without, "gain": gain})
    best = tuned.grid.points()[tuned.pooled]
    return Tuning(
        int(best["k"]) if "k" in best else None,
        best.get("alpha", np.nan),
        _score_table(tuned.grid, scores),
        patterns.reset_index(drop=True),
        fitted.metric,
        fitted.lead.name,
        methods,
        context,
    )


def _score_table(grid: Grid, scores: Floats) -> pd.DataFrame:
    """A column for each k, and a row for each value of the other parameters."""
    axes = {**grid.axes} | {n: (np.nan,) for n in ("alpha", "k") if n not in grid.axes}
    scores = scores.reshape([len(values) for values in axes.values()])
    scores = np.moveaxis(scores, list(axes).index("k"), -1)
    ks = pd.Index(axes.pop("k"), name="k")
    rows: pd.Index[Any] = pd.Index(axes["alpha"], name="alpha")
    if len(axes) > 1:
        rows = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame(scores.reshape(len(rows), -1), rows, ks)
