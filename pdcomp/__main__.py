"""``python -m pdcomp``: hide cells of the glass table, and impute them by type."""

import warnings

import numpy as np

from pdcomp import Comp, ImputationWarning
from pdcomp.datasets import load_glass

HIDDEN_ROWS = 40
HIDDEN_PARTS = 3
SHOWN = 4


def main() -> None:
    glass = load_glass()
    oxides = glass.columns.drop("type")
    rng = np.random.default_rng(0)
    hidden = np.zeros(glass.shape, dtype=bool)
    rows = np.sort(rng.choice(len(glass), HIDDEN_ROWS, replace=False))
    for row in rows:
        hidden[row, rng.choice(len(oxides), HIDDEN_PARTS, replace=False)] = True
    damaged = glass.mask(hidden)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)  # printed below instead
        result = Comp(damaged).explain(by="type")
    fills = {
        "column means": damaged.fillna(damaged[oxides].mean()),
        'impute(by="type")': result.data,
    }

    print(f"Hid {hidden.sum()} cells in {len(rows)} of {len(glass)} glass fragments.")
    shown = rows[:: len(rows) // SHOWN]
    tables = {"With gaps": damaged, "Imputed": result.data, "True": glass}
    for title, table in tables.items():
        print(f"\n{title}:\n{table.iloc[shown].round(2).to_string()}")
    print("", *result.notes, sep="\n")
    print(f"{'Error of':<20}{'a cell (points)':>18}{'a row (JSD)':>14}")
    for name, filled in fills.items():
        gaps = (filled[oxides] - glass[oxides]).abs().to_numpy()[hidden[:, :-1]]
        divergence = Comp(filled).jsd(glass).iloc[rows].mean()
        print(f"{name:<20}{gaps.mean():>18.3f}{divergence:>14.5f}")


if __name__ == "__main__":
    main()
