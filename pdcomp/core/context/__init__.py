"""What a row's context alone leads one to expect of its parts.

``trend`` takes the covariates, ``process`` krigs what they leave over entities, time
and space, and ``model`` adds the two. docs/mathematics.md gives the formulas.
"""
