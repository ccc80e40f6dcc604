"""Multiple imputation. docs/mathematics.md gives the formulas."""
