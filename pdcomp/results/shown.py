"""Show a result as text or as HTML."""

from html import escape

import pandas as pd

# The classes keep MathJax from reading "$" in a label as mathematics.
DIV = '<div class="tex2jax_ignore mathjax_ignore">'


class Shown:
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
            text.append(table.to_string(max_rows=10, max_cols=12, float_format=short))
        return "\n".join(text)

    def _repr_html_(self) -> str:
        lines = "<br>".join(escape(line) for line in self._lines())
        tables = [
            f"<details{'' if position else ' open'}><summary>{name}</summary>"
            f"{table.to_html(max_rows=10, max_cols=20, float_format=short)}</details>"
            for position, (name, table) in enumerate(self._tables().items())
        ]
        heading = f"<p><b>{type(self).__name__}</b>: {lines}</p>"
        return f"{DIV}{heading}{''.join(tables)}</div>"


def short(number: float) -> str:
    return f"{number:.4g}"
