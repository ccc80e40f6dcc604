"""What release 0.1.0 promised: its examples run, and its k-NN numbers stand.

``python tests/released/test_released.py`` under that release wrote the numbers.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import needs, quiet
from numpy.testing import assert_allclose

HERE = Path(__file__).parent
NUMBERS = HERE / "numbers_0.1.0.npz"
EXAMPLES = dict(
    page.split("\n", 1)
    for page in (HERE / "examples_0.1.0.txt").read_text("utf-8").split("#### ")[1:]
)
CASES = [
    case
    for case in itertools.product(
        ["jsd", "aitchison", "euclidean"],
        ["closed", "noisy", "open", "counts"],
        ["plain", "groups", "reference", "given", "aggregates"],
    )
    if case[:2] != ("aitchison", "counts")
]


def fills(method, kind, way):
    rng = np.random.RandomState(0)  # frozen across NumPy versions
    values = 100 * rng.dirichlet([6, 4, 3, 2, 1, 1], 120)
    if kind == "counts":
        values = rng.multinomial(10, [0.4, 0.3, 0.15, 0.05, 0.05, 0.05], 120) * 10.0
    values *= rng.lognormal(0, {"noisy": 0.005, "open": 1}.get(kind, 0), (120, 1))
    truth = pd.DataFrame(values, columns=list("abcdef"))
    hidden = (rng.rand(120, 1) < 0.3) & (rng.rand(120, 6) < 0.5)
    frame = truth.mask(hidden)
    options = {"k": 4, "method": method, "parts": list(truth)}
    options |= {"alpha": 0.5} if method == "jsd" else {}
    options |= {
        "groups": {"by": rng.randint(8, size=120)},
        "reference": {"reference": truth[~hidden.any(axis=1)][::2]},
        "given": {"total": truth.sum(axis=1)},
    }.get(way, {})
    with quiet():
        if way == "aggregates":
            frame = frame.assign(bcd=truth[list("bcd")].sum(axis=1)[::2])
            filled = frame.comp.disaggregate({"bcd": list("bcd")}, **options)
        else:
            filled = frame.comp.impute(**options)
    return filled[truth.columns].to_numpy()[hidden]


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_the_knn_methods_keep_their_numbers(case):
    with np.load(NUMBERS) as released:
        assert_allclose(fills(*case), released["-".join(case)], rtol=1e-9, atol=1e-12)


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("page", EXAMPLES)
def test_the_examples_run_unchanged(page):
    needs(EXAMPLES[page])
    with quiet():  # a later release may have a new doubt about a call
        exec(compile(EXAMPLES[page], page, "exec"), {})


if __name__ == "__main__":
    np.savez_compressed(NUMBERS, **{"-".join(case): fills(*case) for case in CASES})
