"""What the user says that a text or a number stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeAlias

from pdcomp.frames import text
from pdcomp.frames.text import Kind

Meaning: TypeAlias = Literal["missing", "below"] | float


class Codes(NamedTuple):
    given: Mapping[Any, Meaning]
    by_text: dict[str, Meaning]
    by_number: dict[float, Meaning]

    @classmethod
    def checked(cls, given: Mapping[Any, Meaning]) -> Codes:
        if not isinstance(given, Mapping):
            raise TypeError(
                "codes= must map each code to its meaning, as in "
                f"{{'n.d.': 'below', -999: 'missing'}}, not {given!r}."
            )
        codes = cls(given, {}, {})
        for key, meaning in given.items():
            if not (is_amount(meaning) or meaning in ("missing", "below")):
                raise ValueError(
                    f"codes= gives {key!r} the meaning {meaning!r}. Use 'missing', "
                    "'below' or a number that is not negative."
                )
            code = text.text_or_number(key)
            if not isinstance(code, str):
                codes.by_number[code] = meaning
                continue
            codes.by_text[spelling(code)] = meaning
            cell = text.read_cell(code)
            if code in ("inf", "-inf"):
                codes.by_number[float(code)] = meaning
            elif cell.kind == Kind.NUMBER and not cell.percent:
                # "-999" also names the number, in a column that pandas has read.
                readings = {cell.with_point, cell.with_comma}
                numbers = [number for number in readings if not math.isnan(number)]
                if len(numbers) == 1:
                    codes.by_number[numbers[0]] = meaning
        return codes

    def of_text(self, value: str | float) -> Meaning | None:
        if self.by_text and isinstance(value, str):
            return self.by_text.get(spelling(value))
        return None


def decode(meaning: Meaning) -> tuple[Kind, float]:
    if isinstance(meaning, str):
        return (Kind.BELOW if meaning == "below" else Kind.MISSING), math.nan
    return Kind.NUMBER, float(meaning)


def spelling(code: str) -> str:
    return text.tidy(code).replace(" ", "")


def is_amount(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and 0 <= value < math.inf
