"""Values below detection limits. docs/censoring-model.md gives the formulas."""

from pdcomp.core.censoring.model import CensoredModel

__all__ = ["CensoredModel"]
