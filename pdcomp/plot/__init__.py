"""Plots. Nothing here imports matplotlib until a plot is drawn."""
