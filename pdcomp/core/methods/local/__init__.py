"""Kernel regression of the missing parts on the known ones, among near donors.

docs/local.md gives the formulas.
"""

from pdcomp.core.methods.local.method import Local

__all__ = ["Local"]
