"""Log-ratio coordinates with labels on, and their inverses."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pdcomp.core.arrays import Bools, Floats
from pdcomp.core.models import logratios
from pdcomp.errors import CompositionError
from pdcomp.frames import cells, messages
from pdcomp.frames.checks import as_list, check_alphas, check_choice
from pdcomp.frames.doubts.names import named_like_labels
from pdcomp.frames.measures import MOST_PAIRS
from pdcomp.frames.messages import count, listing, warn
from pdcomp.frames.parts import (
    Labels,
    Parts,
    Scale,
    choose_columns,
    find_columns,
    read_parts,
)

Basis: TypeAlias = Literal["pivot"] | pd.DataFrame | None

# A row of centred log-ratios sums to 0. Rounded to two digits, it stays within this
# share of its absolute sum.
OFF_CENTRE = 0.02
_NAME = "If one is no coordinate, the result is wrong: name the others with parts=."


def clr(
    frame: pd.DataFrame, alpha: float, parts: Labels | None, scale: Scale | None
) -> pd.DataFrame:
    alpha = _one_alpha(alpha)
    read = read_parts(frame, parts, scale=scale)
    if alpha <= 0:
        refuse_zeros(read, " clr(alpha=) above 0 takes zeros as they are.")
    result = cells.replaced(frame, read.positions, logratios.clr(read.values, alpha))
    warn(read.notes)
    return result


def alr(
    frame: pd.DataFrame, denominator: Any, parts: Labels | None, scale: Scale | None
) -> pd.DataFrame:
    read = read_parts(frame, parts, scale=scale)
    if denominator is None:
        place = len(read.labels) - 1
    elif pd.api.types.is_hashable(denominator) and denominator in list(read.labels):
        place = list(read.labels).index(denominator)
    else:
        raise CompositionError(
            f"The denominator must be one of the parts ({listing(read.labels, 20)}), "
            f"not {denominator!r}."
        )
    refuse_zeros(read)
    centred = logratios.clr(read.values)  # so that a gap in any part gives NaN
    result = cells.replaced(frame, read.positions, centred - centred[:, [place]])
    warn(read.notes)
    return result.take(np.delete(range(frame.shape[1]), read.positions[place]), axis=1)


def ilr(
    frame: pd.DataFrame, basis: Basis, parts: Labels | None, scale: Scale | None
) -> pd.DataFrame:
    if parts is None and isinstance(basis, pd.DataFrame):
        find_columns(frame, parts := basis.columns, "basis")
    read = read_parts(frame, parts, scale=scale)
    names, weights = _read_basis(basis, list(read.labels))
    refuse_zeros(read)
    centred = logratios.clr(read.values)
    if weights is None:
        coordinates = (logratios.pivot if basis else logratios.helmert)(centred)
    else:
        coordinates = centred @ weights.T
    result = _swapped(frame, read.positions, coordinates, names)
    warn(read.notes)
    return result


def clr_inv(frame: pd.DataFrame, alpha: float, parts: Labels | None) -> pd.DataFrame:
    alpha = _one_alpha(alpha)
    positions, values = read_coordinates(frame, parts, least=2)
    chosen = frame.iloc[:, positions]
    # Rounding may push a part that was zero a little beyond the end of the range.
    if (beyond := alpha * values < -1 - OFF_CENTRE).any():
        side = "below" if alpha > 0 else "above"
        raise CompositionError(
            f"With alpha={alpha:g}, no composition has a coordinate {side} "
            f"{-1 / alpha:g}: {messages.cells(chosen, beyond)}. Pass the alpha that "
            "clr was given."
        )
    if parts is None and (off := off_centre(values)).any():
        rows, names = messages.rows(frame.index[off]), listing(chosen.columns)
        warn([f"{rows}: {names} do not sum to 0, as centred log-ratios do. {_NAME}"])
    return cells.replaced(frame, positions, logratios.clr_inv(values, alpha))


def alr_inv(
    frame: pd.DataFrame, denominator: Hashable, parts: Labels | None
) -> pd.DataFrame:
    if denominator is None or not pd.api.types.is_hashable(denominator):
        raise TypeError(
            f"denominator is the label of the part alr dropped, not {denominator!r}."
        )
    positions, values = read_coordinates(frame, parts, least=1)
    shares = logratios.clr_inv(np.column_stack([values, np.zeros(len(values))]))
    result = cells.replaced(frame, positions, shares[:, :-1])
    result = _swapped(result, [], shares[:, -1:], [denominator], max(positions) + 1)
    labels, whole = frame.columns[positions], ~(values % 1 > 0).any(axis=0)
    doubted = named_like_labels(labels) | (whole & values.any(axis=0) & ~whole.all())
    if parts is None and doubted.any():
        names = listing(labels[doubted])
        warn([f"These columns do not look like log-ratios: {names}. {_NAME}"])
    return result


def ilr_inv(
    frame: pd.DataFrame, names: Labels, basis: Basis, parts: Labels | None
) -> pd.DataFrame:
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise TypeError(f"names takes a list of the parts' labels, not {names!r}.")
    if len(set(names := as_list("names", names))) < max(len(names), 2):
        raise CompositionError(
            f"names must hold at least 2 labels, each once, not {listing(names, 20)}."
        )
    expected, weights = _read_basis(basis, names)
    if parts is None and weights is None:
        expected = []
        while (name := f"ilr{len(expected) + 1}") in frame.columns:
            expected.append(name)
    elif parts is None:
        find_columns(frame, expected, "basis")
    found = expected if parts is None else as_list("parts", parts)
    for size, where in ((len(found), "the table"), (len(expected), "the basis")):
        if size != len(names) - 1:
            raise CompositionError(
                f"{len(names)} parts need {count(len(names) - 1, 'coordinate')}, "
                f"but {where} has {size}. Give names all the parts that ilr had, in "
                "order, and a basis that splits them down to single parts. Columns not "
                "called ilr1, ilr2, ... or as in the basis need parts=."
            )
    positions, values = read_coordinates(frame, found, least=1)
    if weights is None:
        centred = (logratios.pivot_inv if basis else logratios.helmert_inv)(values)
    else:
        centred = values @ weights
    centred[np.isnan(values).any(axis=1)] = np.nan
    return _swapped(frame, positions, logratios.clr_inv(centred), names)


def variation(frame: pd.DataFrame, parts: Labels | None) -> pd.DataFrame:
    read = read_parts(frame, parts)
    if len(read.labels) ** 2 > MOST_PAIRS:
        raise CompositionError(
            f"{len(read.labels):,} parts have more than {MOST_PAIRS:,} pairs, where "
            "variation stops. Choose some with parts=."
        )
    refuse_zeros(read)
    result = logratios.variation(read.values)
    warn(read.notes)
    return pd.DataFrame(result, read.labels, read.labels, copy=False)


def refuse_zeros(read: Parts, other_way: str = "") -> None:
    if not (zeros := read.values == 0).any():
        return
    way_out = (
        "Replace them first: impute(zeros='counts') in counts, or "
        "impute(zeros='below') if they are non-detects."
    )
    positive = read.values > 0
    if (parts := zeros.any(axis=0) & ~positive.any(axis=0)).any():
        way_out += f" Drop the parts that are always 0: {listing(read.labels[parts])}."
    if (rows := zeros.any(axis=1) & ~positive.any(axis=1)).any():
        way_out += f" Drop the rows that are all 0: {listing(read.frame.index[rows])}."
    raise CompositionError(
        "A log-ratio needs positive parts, but there are zeros: "
        f"{messages.cells(read.frame, zeros)}. {way_out}{other_way}"
    )


def read_coordinates(
    frame: pd.DataFrame,
    parts: Labels | None,
    least: int,
    exclude: Sequence[Hashable] = (),
) -> tuple[list[int], Floats]:
    """As parts are read, but of any sign."""
    positions, chosen, dtypes = choose_columns(frame, parts, exclude)
    if len(positions) < least:
        raise CompositionError(
            f"This needs at least {count(least, 'numeric column')} of log-ratios, but "
            f"there are {len(positions)} among the columns ({listing(frame.columns)})."
        )
    values = cells.to_floats(chosen, dtypes)
    if (infinite := np.isinf(values)).any():
        raise CompositionError(
            f"Log-ratios cannot be infinite: {messages.cells(chosen, infinite)}. "
            "Replace zeros with impute(zeros=) before taking logarithms."
        )
    return positions, values


def off_centre(values: Floats) -> Bools:
    """The rows that do not sum to 0."""
    sizes = np.abs(values).sum(axis=1)
    return np.abs(values.sum(axis=1)) > OFF_CENTRE * np.maximum(sizes, 1)


def _one_alpha(alpha: Any) -> float:
    if np.iterable(alpha):
        raise ValueError(f"alpha must be one number from -1 to 1, not {alpha!r}.")
    return check_alphas(alpha)[0]


def _read_basis(
    basis: Basis, parts: list[Hashable]
) -> tuple[list[Hashable], Floats | None]:
    """The coordinates' names and, for a frame of signs, the weights of the logs."""
    if not isinstance(basis, pd.DataFrame):
        if basis is not None and not isinstance(basis, str):
            raise TypeError(
                "basis must be None, 'pivot' or a DataFrame of signs with a column a "
                f"part, not {type(basis).__name__}."
            )
        check_choice("basis", basis, [None, "pivot"])
        return [f"ilr{k}" for k in range(1, len(parts))], None
    if not (basis.columns.is_unique and basis.index.is_unique and len(basis)):
        raise CompositionError(
            "basis needs a row for each balance and a column for each part, each with "
            "a name of its own."
        )
    if odd := list(pd.Index(parts).symmetric_difference(basis.columns, sort=False)):
        raise CompositionError(
            f"basis must have a column for each part and no other, but they differ in "
            f"{listing(odd)}."
        )
    basis = basis.iloc[:, find_columns(basis, parts, "basis")]
    if (wrong := ~basis.isin([-1, 0, 1]).to_numpy(dtype=bool)).any():
        raise CompositionError(
            f"basis must hold +1, -1 and 0 only: {messages.cells(basis, wrong)}."
        )
    signs = basis.to_numpy(dtype=float)
    if (one_sided := (signs.max(axis=1) < 1) | (signs.min(axis=1) > -1)).any():
        raise CompositionError(
            "A balance needs a part with +1 and a part with -1, which these rows of "
            f"basis lack: {listing(basis.index[one_sided])}."
        )
    weights = logratios.contrasts(signs)
    if len(pairs := np.argwhere(np.triu(np.abs(weights @ weights.T), 1) > 1e-9)):
        raise CompositionError(
            f"The balances {listing(basis.index[pairs[0]])} of basis are not "
            "orthogonal. Each must split one side of another, or share no part with it."
        )
    return list(basis.index), weights


def _swapped(
    frame: pd.DataFrame,
    positions: list[int],
    values: Floats,
    names: list[Hashable],
    place: int | None = None,
) -> pd.DataFrame:
    """The frame with new columns in place of some, where the first of those stood."""
    others = np.delete(np.arange(frame.shape[1]), positions)
    labels: list[Any] = list(frame.columns[others])
    if (levels := frame.columns.nlevels) > 1:
        keys = [name if isinstance(name, tuple) else (name,) for name in names]
        names = [key + ("",) * (levels - len(key)) for key in keys]
    taken = set(labels)
    if both := [name for name in names if name in taken]:
        raise CompositionError(
            f"The table already has columns named {listing(both)}. Rename or drop them."
        )
    at = min(positions) if place is None else place
    labels[at:at] = names
    order = np.insert(others, at, frame.shape[1] + np.arange(len(names)))
    if levels > 1:
        columns: pd.Index[Any] = pd.MultiIndex.from_tuples(
            labels, names=frame.columns.names
        )
    else:
        columns = pd.Index(labels, name=frame.columns.name)
    return cells.rearranged(frame, [pd.DataFrame(values, copy=False)], order, columns)
