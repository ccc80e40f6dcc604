"""The imputation methods, by the names that users call them."""

from pdcomp.core.methods.base import Method
from pdcomp.core.methods.hron.knn import AitchisonKnn, EuclideanKnn
from pdcomp.core.methods.hron.regression import (
    LeastSquares,
    NoisyTrimmedSquares,
    TrimmedSquares,
)
from pdcomp.core.methods.jsd.method import JsdKnn
from pdcomp.core.methods.local.method import Local

METHODS: dict[str, type[Method]] = {
    "jsd": JsdKnn,
    "local": Local,
    "aitchison": AitchisonKnn,
    "euclidean": EuclideanKnn,
    "lm": LeastSquares,
    "lts": TrimmedSquares,
    "lts_noise": NoisyTrimmedSquares,
}


def method_named(name: str) -> type[Method]:
    """The method; for "auto", the one that it keeps unless others do better."""
    return Local if name == "auto" else METHODS[name]
