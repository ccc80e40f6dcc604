"""Totals, subtotals and bounds, met in one place for every method."""
