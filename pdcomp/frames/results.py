"""What ``tune``, ``explain`` and ``evaluate`` return."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pdcomp.core.choice import CANDIDATES, CLEARLY
from pdcomp.core.imputer import Imputer
from pdcomp.frames.messages import count

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METRIC_NAMES = {"jsd": "Jensen-Shannon divergence", "aitchison": "Aitchison distance"}


class _Shown:
    """A few lines and a few tables, as text or as HTML."""

    def _lines(self) -> list[str]:
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The text form shows only the first."""
        raise NotImplementedError

    def __repr__(self) -> str:
        first, *lines = self._lines()
        text = [f"{type(self).__name__}: {first}", *lines]
        for table in list(self._tables().values())[:1]:
            text.append(table.to_string(max_rows=10, max_cols=12, float_format=_short))
        return "\n".join(text)

    def _repr_html_(self) -> str:
        lines = "<br>".join(escape(line) for line in self._lines())
        tables = [
            f"<details{'' if position else ' open'}><summary>{name}</summary>"
            f"{table.to_html(max_rows=10, max_cols=20, float_format=_short)}</details>"
            for position, (name, table) in enumerate(self._tables().items())
        ]
        return (
            f"<div><p><b>{type(self).__name__}</b>: {lines}</p>{''.join(tables)}</div>"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(_Shown):
    """The parameters that cross-validation chose.

    Attributes
    ----------
    k : int
        The best number of neighbours, pooled over all patterns.
    alpha : float
        The best power, pooled; NaN for a method that has none.
    scores : DataFrame
        The mean error of the hidden rows, alpha by k.
    patterns : DataFrame
        A row per pattern that needs donors: a column per part (True is missing),
        ``n_rows``, the ``k`` and ``alpha`` it takes, and whether they were
        ``adapted`` to it or are the pooled pair.
    metric : {"aitchison", "jsd"}
        How errors were measured: by JSD if the table has a zero.
    method : str
        The method that was tuned.
    methods : DataFrame or None
        For ``method="auto"``: each candidate's ``error``, and the
        ``standard_error`` of its difference from ``"local"``.
    """

    k: int
    alpha: float
    scores: pd.DataFrame
    patterns: pd.DataFrame
    metric: str
    method: str
    methods: pd.DataFrame | None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the error over alpha and k, with the best pair marked."""
        from pdcomp.plot.results import tuning

        return tuning(self, ax=ax)

    def _lines(self) -> list[str]:
        alpha = "" if np.isnan(self.alpha) else f", alpha={self.alpha:g}"
        lines = [
            f"method={self.method!r}, k={self.k}{alpha}, by {METRIC_NAMES[self.metric]}"
        ]
        if adapted := int(self.patterns.iloc[:, -1].sum()):
            lines[0] += (
                f"; {adapted} of {count(len(self.patterns), 'pattern')} tuned apart"
            )
        if self.methods is not None:
            errors = self.methods["error"].items()
            why = (
                f"no other method beat it by {CLEARLY:g} standard errors"
                if self.method == CANDIDATES[0]
                else f"it beat {CANDIDATES[0]!r} by over {CLEARLY:g} standard errors"
            )
            lines.append(
                f"Chose {self.method!r}, as {why}. Cross-validated errors: "
                + ", ".join(f"{name} {_short(error)}" for name, error in errors)
            )
        return lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        parts = self.patterns.iloc[:, :-4]
        missing = [", ".join(map(str, parts.columns[row])) for row in parts.to_numpy()]
        patterns = self.patterns.iloc[:, -4:].set_axis(
            pd.Index(missing, name="missing")
        )
        tables = {"patterns": patterns, "scores": self.scores, "methods": self.methods}
        shown = {name: t for name, t in tables.items() if t is not None}
        return {name: t for name, t in shown.items() if t.notna().any(axis=None)}


@dataclass(frozen=True, repr=False, eq=False)
class Imputation(_Shown):
    """A completed table, and how each row came by its values.

    Attributes
    ----------
    data : DataFrame
        What ``impute`` returns.
    mask : DataFrame
        For the parts: True where a cell was filled.
    rows : DataFrame
        For each incomplete or all-zero row: its ``status``, the ``k``, ``alpha``,
        ``method`` and ``total`` used, and the ``distance`` to its nearest donor.
    neighbors : DataFrame
        ``row``, ``donor``, ``distance`` and ``weight``; a row's weights sum to 1.
        If labels are duplicated, also ``row_position`` and ``donor_position``.
    tuning : Tuning or None
        None if nothing was tuned.
    total : str
        Which total was used, in words.
    notes : tuple of str
        The lines of the call's warning.
    """

    data: pd.DataFrame
    mask: pd.DataFrame
    rows: pd.DataFrame
    neighbors: pd.DataFrame
    tuning: Tuning | None
    total: str
    notes: tuple[str, ...]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the imputed values beside the observed ones, part by part."""
        from pdcomp.plot.results import imputation

        return imputation(self, ax=ax)

    def _lines(self) -> list[str]:
        mask = self.mask.to_numpy()
        lines = [
            f"{count(int(mask.sum()), 'cell')} filled in "
            f"{int(mask.any(axis=1).sum()):,} of {count(len(mask), 'row')}",
            f"Total: {self.total}",
        ]
        if self.tuning is not None:
            first, *why = self.tuning._lines()
            lines += [f"Tuned: {first}", *why]
        if len(self.rows):
            statuses = self.rows["status"].value_counts().items()
            lines.append(
                "Status: " + "; ".join(f"{n:,} {name}" for name, n in statuses)
            )
        return [*lines, *self.notes]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"rows": self.rows, "neighbors": self.neighbors}
        return {name: table for name, table in tables.items() if len(table)}


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(_Shown):
    """How well each method recovered cells that were hidden from it.

    Attributes
    ----------
    summary : DataFrame
        By method, best first: the mean ``error`` of a row and its
        ``standard_error``, the number of rows left ``unfilled`` (which the error
        omits), and the ``seconds`` of one imputation.
    by_part : DataFrame
        By method and part: the mean absolute ``error``, in the table's units, and
        its ``standard_error``.
    by_k : DataFrame
        By method and k, for the k-NN methods: ``error`` and ``standard_error``.
    metric : {"aitchison", "jsd"}
        How a row's error was measured: by JSD if the table has a zero.
    n_scored : int
        How many rows were hidden, over all repeats.
    """

    summary: pd.DataFrame
    by_part: pd.DataFrame
    by_k: pd.DataFrame
    metric: str
    n_scored: int

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the error over k, by method."""
        from pdcomp.plot.results import evaluation

        return evaluation(self, ax=ax)

    def _lines(self) -> list[str]:
        hidden = count(self.n_scored, "hidden row")
        return [f"mean {METRIC_NAMES[self.metric]} over {hidden}"]

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"summary": self.summary, "by_part": self.by_part, "by_k": self.by_k}
        return {name: table for name, table in tables.items() if len(table)}


def tuning_of(imputer: Imputer, labels: pd.Index[Any]) -> Tuning:
    tuned, grid = imputer.tuned, imputer.tuned.grid
    k, alpha = grid.point(np.array([tuned.pooled, *tuned.best]))
    missing = tuned.patterns[:, : len(labels)].reshape(-1, len(labels))
    chosen = {
        "n_rows": tuned.n_rows,
        "k": k[1:],
        "alpha": alpha[1:],
        "adapted": tuned.adapted,
    }
    parts = pd.DataFrame(missing, columns=labels.to_flat_index())
    patterns = pd.concat([parts, pd.DataFrame(chosen)], axis=1)
    patterns = patterns.iloc[np.argsort(-tuned.n_rows, kind="stable")]
    methods = None
    if (choice := imputer.choice) is not None:
        methods = pd.DataFrame(
            {"error": choice.errors, "standard_error": choice.standard_errors},
            pd.Index(choice.candidates, name="method"),
        )
    return Tuning(
        int(k[0]),
        float(alpha[0]),
        pd.DataFrame(
            tuned.scores,
            pd.Index(grid.alphas, name="alpha"),
            pd.Index(grid.ks, name="k"),
        ),
        patterns.reset_index(drop=True),
        tuned.metric,
        imputer.method_name,
        methods,
    )


def _short(number: float) -> str:
    return f"{number:.4g}"
