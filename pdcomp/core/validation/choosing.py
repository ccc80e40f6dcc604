"""Choose a method by cross-validation, for ``method="auto"``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pdcomp.core.arrays import Floats
from pdcomp.core.data.queries import Queries
from pdcomp.core.data.settings import Settings
from pdcomp.core.data.table import Table
from pdcomp.core.distances import Metric
from pdcomp.core.methods import METHODS
from pdcomp.core.validation.hiding import Design, mean_and_error
from pdcomp.core.validation.tuning import lowest, score_split

# The first is kept unless another is clearly better. The trimmed regressions are left
# out: they cost far more than the rest together.
CANDIDATES = ("local", "jsd", "aitchison", "euclidean", "lm")
CLEARLY = 2.0  # standard errors
SCORED_ROWS = 400
MOST_REPEATS = 10


@dataclass(frozen=True)
class Choice:
    """Each candidate's mean error, and the standard error of its gap to the first."""

    method: str
    candidates: tuple[str, ...]
    errors: Floats
    standard_errors: Floats


def choose(
    donors: Table,
    templates: Queries,
    metric: Metric,
    settings: Settings,
    *,
    has_zero: bool,
) -> Choice | None:
    """Score the candidates on the same hidden cells; None if there are too few."""
    if len(donors) < 3:
        return None
    rng = np.random.default_rng(settings.seed)
    design = Design.choose(
        donors, templates, settings.repeats, SCORED_ROWS, MOST_REPEATS
    )
    chosen = rng.integers(len(templates), size=design.trials)
    splits = design.splits(donors, templates, chosen, rng)
    rows = np.concatenate([chosen[:0], *(split.row for split in splits)])
    if len(np.unique(rows)) < 2:
        return None

    def score(name: str) -> Floats:
        method = METHODS[name]
        grid = method.grid({}, has_zero=has_zero)
        errors = np.hstack(
            [score_split(method, split, grid, metric, settings) for split in splits]
        )
        return errors[lowest(errors.mean(axis=1))]

    names = [name for name in CANDIDATES if not (has_zero and METHODS[name].needs_logs)]
    errors = np.array(settings.workers.serial().map(score, names, "choosing"))
    mean_gaps, spread = np.transpose(
        [mean_and_error(gap, rows) for gap in errors - errors[0]]
    )
    clear = mean_gaps < -CLEARLY * spread
    winner = names[int(np.argmin(np.where(clear, mean_gaps, 0)))]
    return Choice(winner, tuple(names), errors.mean(axis=1), spread)
