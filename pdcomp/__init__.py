"""Fill in the missing parts of compositional data. Importing adds ``df.comp``."""

import pandas as _pd

from pdcomp import datasets
from pdcomp.accessor import Comp
from pdcomp.errors import CompositionError, ImputationWarning
from pdcomp.frames.pooling import pool
from pdcomp.results.evaluation import Evaluation
from pdcomp.results.imputation import Imputation
from pdcomp.results.parsed import Parsed
from pdcomp.results.tuning import Tuning
from pdcomp.version import VERSION as _VERSION

__version__ = _VERSION
__all__ = [
    "Comp",
    "CompositionError",
    "Evaluation",
    "Imputation",
    "ImputationWarning",
    "Parsed",
    "Tuning",
    "datasets",
    "pool",
]

_pd.api.extensions.register_dataframe_accessor("comp")(Comp)
