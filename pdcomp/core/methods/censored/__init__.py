"""Values beyond detection limits. docs/mathematics.md gives the formulas."""
