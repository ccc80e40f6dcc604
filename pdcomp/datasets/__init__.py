"""A real table and a simulator, to try things on."""

from pdcomp.datasets._glass import load_glass
from pdcomp.datasets._simulate import simulate

__all__ = ["load_glass", "simulate"]
