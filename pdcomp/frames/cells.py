"""Move numbers out of columns and back in, keeping each column's dtype family."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pdcomp.core.arrays import Bools, Floats, Ints
from pdcomp.frames.messages import cells

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "empty"}
HOUR = pd.Timedelta(hours=1)  # timedeltas are reckoned in hours, as parse reads 8:15
LARGEST = 1e150  # of an amount, so that its square is still finite
FLOAT64 = np.dtype(float)
FEW_COLUMNS = 5  # are faster set one by one than rearranged


def is_number_dtype(dtype: Any) -> bool:
    if isinstance(dtype, np.dtype):
        return dtype.kind in "fiu"
    return types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype)


def is_duration(dtype: Any) -> bool:
    return dtype.kind == "m"


def in_hours(value: Any) -> Any:
    """A timedelta as a number; anything else as it is."""
    is_span = isinstance(value, timedelta | np.timedelta64)
    return pd.Timedelta(value) / HOUR if is_span else value


def to_hours(column: pd.Series[Any]) -> pd.Series[float]:
    return pd.to_timedelta(column) / HOUR


def holds_numbers(column: pd.Series[Any]) -> bool:
    """True for a numeric column, and for one of objects that are numbers or gaps."""
    if column.dtype == object:
        return types.infer_dtype(column.dropna()) in _NUMBERS
    return is_number_dtype(column.dtype) or str(column.dtype) == "null[pyarrow]"


def to_floats(frame: pd.DataFrame, dtypes: Sequence[Any] | None = None) -> Floats:
    """The cells as a new row-major float64 array, with the usual NaN for gaps."""
    kinds = set(frame.dtypes if dtypes is None else dtypes)
    # R's NA is a signalling NaN, which arithmetic and fmax treat in their own ways.
    with np.errstate(invalid="ignore"):
        if all(isinstance(d, np.dtype) and d.kind not in "Om" for d in kinds):
            values = np.array(frame.to_numpy(), dtype=float, order="C")
        else:
            values = np.full(frame.shape, np.nan)
            for position in range(frame.shape[1]):
                column = frame.iloc[:, position]
                column = to_hours(column) if is_duration(column.dtype) else column
                present = column.notna().to_numpy()
                values[present, position] = column[present].to_numpy(dtype=float)
        values[np.isnan(values)] = np.nan
    return values


def column_floats(column: pd.Series[Any]) -> Floats:
    return to_floats(column.to_frame())[:, 0]


def bad_amounts(frame: pd.DataFrame, values: Floats) -> str:
    """What is wrong, if some cells are negative or infinite; else nothing."""
    least = np.fmin.reduce(values, axis=None, initial=0)
    if least == 0 and np.fmax.reduce(values, axis=None, initial=0) <= LARGEST:
        return ""
    kind = "infinite" if np.isinf(values).any() else "too large to add up"
    bad = cells(frame, (values < 0) | (values > LARGEST))
    return f"cannot be {'negative' if least < 0 else kind}: {bad}."


def precision(dtypes: Sequence[Any]) -> float:
    """The machine epsilon of the coarsest dtype."""
    stored = {getattr(dtype, "numpy_dtype", dtype) for dtype in {*dtypes, FLOAT64}}
    floats: list[Any] = [d for d in stored if isinstance(d, np.dtype) and d.kind == "f"]
    return max(float(np.finfo(dtype).eps) for dtype in floats)


def like(column: pd.Series[Any], values: Floats, keep_integers: bool = True) -> Any:
    """The values in the column's dtype; if they do not fit, in its family's float."""
    dtype: Any = column.dtype
    if is_duration(dtype):
        return _durations(column, values)
    if types.is_object_dtype(dtype):
        objects = column.to_numpy(copy=True)
        new = ~np.isnan(values) & (values != column_floats(column))
        objects[new] = values[new]
        return pd.Series(objects, column.index, dtype=object)
    if keep_integers and types.is_integer_dtype(dtype) and _fit_integers(values, dtype):
        values = np.round(values)
    elif not types.is_float_dtype(dtype):
        dtype = FLOAT64 if isinstance(dtype, np.dtype | pd.SparseDtype) else "Float64"
        dtype = "double[pyarrow]" if isinstance(column.dtype, pd.ArrowDtype) else dtype
    if isinstance(dtype, np.dtype | pd.SparseDtype):
        return pd.Series(values, column.index).astype(dtype)
    # pandas may be set to tell NaN from NA, and a gap is the latter.
    numbers = pd.Series(np.nan_to_num(values), column.index).astype(dtype)
    return numbers.mask(np.isnan(values))


def put(
    frame: pd.DataFrame, positions: Ints, values: Floats, keep_integers: bool
) -> pd.DataFrame:
    """A copy in which these columns hold the values, each `like` it was."""
    if len(positions) <= FEW_COLUMNS:
        frame = frame.copy()
        for position, column in zip(positions.tolist(), values.T, strict=True):
            frame.isetitem(
                position, like(frame.iloc[:, position], column, keep_integers)
            )
        return frame
    dtypes, order = frame.dtypes.to_numpy()[positions], np.arange(frame.shape[1])
    # Most columns become float64, and can go in as one block.
    fraction = ~_whole(values).all(axis=0) | (not keep_integers)
    integers = np.array(
        [isinstance(d, np.dtype) and d.kind in "iu" for d in dtypes], bool
    )
    plain = (integers & fraction) | np.array([d is FLOAT64 for d in dtypes], bool)
    more = [pd.DataFrame(values if plain.all() else values[:, plain], copy=False)]
    more += [
        like(frame.iloc[:, position], column, keep_integers).to_frame()
        for position, column in zip(positions[~plain], values.T[~plain], strict=True)
    ]
    order[np.r_[positions[plain], positions[~plain]]] = len(order) + np.arange(
        len(plain)
    )
    return rearranged(frame, more, order, frame.columns)


def replaced(frame: pd.DataFrame, positions: list[int], values: Floats) -> pd.DataFrame:
    """A copy in which these columns are float64, and hold the values."""
    order = np.arange(frame.shape[1])
    order[positions] = len(order) + np.arange(len(positions))
    return rearranged(frame, [pd.DataFrame(values, copy=False)], order, frame.columns)


def rearranged(
    frame: pd.DataFrame, more: list[pd.DataFrame], order: Ints, columns: pd.Index[Any]
) -> pd.DataFrame:
    """A new frame of some columns of ``[frame, *more]``, by position.

    In one step: pandas sets columns one by one in time square in their number.
    """
    own, rows = order < frame.shape[1], pd.RangeIndex(len(frame))
    kept = frame.take(order[own], axis=1)
    pieces = [
        piece.set_axis(rows).set_axis(range(piece.shape[1]), axis=1)
        for piece in (pd.DataFrame(kept).set_flags(allows_duplicate_labels=True), *more)
    ]
    places = np.where(own, own.cumsum() - 1, order - frame.shape[1] + own.sum())
    result = pd.concat(pieces, axis=1, ignore_index=True).take(places, axis=1)
    result.index, result.columns = frame.index.view(), columns.view()
    if type(frame) is not pd.DataFrame:
        result = frame._constructor(result)  # type: ignore[operator]
    return result.__finalize__(frame)  # type: ignore[operator]


def _durations(column: pd.Series[Any], hours: Floats) -> pd.Series[Any]:
    """In the column's own resolution if that holds them, else in microseconds."""
    micro = np.round(hours * 3.6e9).astype("timedelta64[us]")
    new, kept = pd.Series(micro, column.index), hours == column_floats(column)
    dtype: Any = column.dtype
    stored = np.dtype(getattr(dtype, "numpy_dtype", dtype))
    fits = np.array_equal(micro.astype(stored), micro, equal_nan=True)
    return new.astype(column.dtype).mask(kept, column) if fits else new


def _fit_integers(values: Floats, dtype: Any) -> bool:
    stored = getattr(dtype, "numpy_dtype", None)
    if stored is None:  # NumPy's integers hold no gaps
        stored = getattr(dtype, "subtype", dtype)
        if np.isnan(values).any():
            return False
    values = values[~np.isnan(values)]
    return bool(_whole(values).all() and values.max(initial=0) <= np.iinfo(stored).max)


def _whole(values: Floats) -> Bools:
    return np.abs(values - np.round(values)) <= 1e-13 * np.abs(values)
