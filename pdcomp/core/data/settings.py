"""The checked options of an imputation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from pdcomp.core.workers import Workers


@dataclass(frozen=True)
class Settings:
    method: str = "jsd"
    # The values to try for the method's parameters, where the caller gave any.
    parameters: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    adaptive: bool = True
    total: float | Literal["auto", "by row"] | None = "auto"
    donors: Literal["auto", "complete", "all"] = "auto"
    fallback: bool = True
    repeats: int | None = None
    min_pattern_rows: int = 5
    seed: int = 0
    workers: Workers = field(default_factory=Workers)
    estimate: Literal["typical", "mean"] = "typical"
    zeros: Literal["keep", "below", "counts"] = "keep"
    integers: bool = False
