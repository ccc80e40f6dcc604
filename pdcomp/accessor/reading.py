"""The methods of ``df.comp`` that come before filling."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import pandas as pd

from pdcomp.frames import missingness
from pdcomp.frames.lab.codes import Meaning
from pdcomp.frames.lab.decimals import Mark
from pdcomp.frames.lab.flags import Flags
from pdcomp.frames.lab.limits import Limits
from pdcomp.frames.lab.parse import parse
from pdcomp.results.parsed import Parsed


class Reading:
    """Read a table's text, and see where its gaps lie."""

    _frame: pd.DataFrame

    def parse(
        self,
        *,
        parts: Iterable[Hashable] | None = None,
        decimal: Mark | Mapping[Any, Mark] | None = None,
        flags: Flags | None = None,
        codes: Mapping[Any, Meaning] | None = None,
        limits: Limits | None = None,
        negative: Literal["limit", "missing"] | None = None,
        percent: Literal["strip", "fraction"] | None = None,
        progress: bool = True,
    ) -> Parsed:
        """Read the cells of a lab table as numbers, and bounds for the censored ones.

        Understands cells such as ``"<0.01"``, ``"ND<0.5"``, ``">500"``, ``"12,5"``,
        ``"1 234"``, ``"45%"``, ``"8:15"`` (8.25 hours), ``"bdl"``, ``"n.a."`` and
        blanks. Read files with ``dtype=str``, so that pandas does not decide first
        what ``1.234`` means.

        Parameters
        ----------
        parts : list of labels, optional
            The columns to read. By default, the numeric columns and the text columns
            that are mostly numbers, limits or markers. Labels, dates and zero-padded
            ids pass through, and so do columns in h:mm that stand beside numbers.
        decimal : {".", ",", ".,"} or mapping, optional
            The decimal mark, for the table or by part. ``".,"`` means that both are
            in use, so that ``"1.234"`` and ``"1,234"`` are both 1.234. By default it is
            read from the cells that allow only one mark.
        flags : mapping or str, optional
            The columns that mark censoring beside the values: by part, or as a pattern
            such as ``"{}.rmk"``. ``"<"`` or True makes the value a limit, and ``">"`` a
            lower bound; a blank or False leaves it. These columns are not parts.
        codes : mapping, optional
            What a text, a number or a flag stands for: ``"missing"``, ``"below"`` (the
            limit in `limits`), ``"<0.03"``, ``">500"``, a pair of bounds, a number, or
            a mapping from part to one of these. ``{0: "below"}`` makes non-detects of
            zeros. A flag may also mean ``"measured"``, ``"<"`` or ``">"``. Case and
            spaces do not matter. Overrides the built-in markers.
        limits : float, "min", mapping or Series, optional
            The detection limit, for the table or by part, of cells that state none
            (``"bdl"``, ``"<LOD"``). In the units of the result. ``"min"`` is the part's
            smallest detected value. A mapping's value may be a Series or the label of
            a column, for a limit by row; that column is not a part.
        negative : {"limit", "missing"}, optional
            Read -0.5 as ``"<0.5"``, or as missing. By default it is an error.
        percent : {"strip", "fraction"}, optional
            Read ``"45%"`` as 45, or as 0.45. By default 45, and an error where the
            numbers without a sign could be on the other scale.
        progress : bool, default True
            Show a bar if reading takes over two seconds.

        Returns
        -------
        Parsed
            With `data`, `limits` and `lower`. It unpacks to ``(data, limits)``, with a
            warning if that leaves lower bounds behind.

        Raises
        ------
        CompositionError
            If cells are ambiguous (``"1,234"``, ``"n.d."``, -999). The message names
            them, and the options that settle them.

        Warns
        -----
        ImputationWarning
            Once, if flags seem to go unread, different markers share a limit, or a
            reading is in doubt.

        Examples
        --------
        >>> df = pd.DataFrame(
        ...     {
        ...         "sample": ["S1", "S2", "S3"],
        ...         "Ca": ["1.234", "987,5", "n.a."],
        ...         "Cd": ["<0,01", "0,25", "n.d."],
        ...     }
        ... )
        >>> data, limits = df.comp.parse(codes={"n.d.": "below"}, limits=0.05)
        >>> data
          sample      Ca    Cd
        0     S1  1234.0   NaN
        1     S2   987.5  0.25
        2     S3     NaN   NaN
        >>> limits
           Ca    Cd
        0 NaN  0.01
        1 NaN   NaN
        2 NaN  0.05
        """
        read = parse(
            self._frame,
            parts=parts,
            decimal=decimal,
            flags=flags,
            codes=codes,
            limits=limits,
            negative=negative,
            percent=percent,
            progress=progress,
        )
        return Parsed.of(read)

    def missing_patterns(
        self, *, by: Any = None, parts: Iterable[Hashable] | None = None
    ) -> pd.DataFrame:
        """Count the rows by which parts they lack, commonest first.

        Parameters
        ----------
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Count within these groups, whose labels become the index.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.

        Returns
        -------
        DataFrame
            A column per part (True is missing), then ``n_missing``, ``n_rows`` and
            ``share``.

        Examples
        --------
        >>> df = pd.DataFrame({"a": [1, 2, 3, 4], "b": [9, 8, 7, None]})
        >>> df.comp.missing_patterns()
               a      b  n_missing  n_rows  share
        0  False  False          0       3   0.75
        1  False   True          1       1   0.25
        """
        return missingness.missing_patterns(self._frame, by, parts)

    def diagnose(
        self,
        *,
        by: Any = None,
        parts: Iterable[Hashable] | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Check whether the rows that lack each part differ from complete rows.

        Each of their observed parts is compared by a rank test. A difference shows
        that the gaps are not completely at random. **No result can prove that they are
        missing at random**, which imputation assumes: that depends on the values that
        are missing.

        Parameters
        ----------
        by : label, list or whatever ``DataFrame.groupby`` takes, optional
            Compare within these groups.
        parts : list of labels, optional
            The columns of the composition; by default the numeric ones.
        progress : bool, default True
            Show a bar if the tests take over two seconds, as thousands of parts do.

        Returns
        -------
        DataFrame
            A row per part: ``n_missing``, ``share_missing``, the observed part that
            ``differs_most``, its ``effect_size`` (Cliff's delta, -1 to 1; positive if
            larger in the rows with the gap), the ``p_value`` (Bonferroni over the
            observed parts), ``p_adjusted`` (Holm over the result's rows), and a
            ``verdict`` at the 5% level.

        Examples
        --------
        >>> df = pdcomp.datasets.simulate(missing_rows=0)
        >>> df.loc[df["x1"] > df["x1"].quantile(0.9), "x2"] = None
        >>> df.comp.diagnose().loc["x2", "differs_most"]
        'x1'
        """
        return missingness.diagnose(self._frame, by, parts, progress)
