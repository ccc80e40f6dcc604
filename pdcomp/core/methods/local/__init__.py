"""Local kriging and ridge regression of the missing parts on the known ones.

docs/mathematics.md gives the formulas.
"""
