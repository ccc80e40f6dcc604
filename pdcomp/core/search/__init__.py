"""Exact nearest donors by Jensen-Shannon divergence.

``scan`` and ``tree`` rule donors out by the bound in ``bound``; ``refine`` measures
those that remain; ``neighbours`` ranks them; ``plan`` shares out the work.
"""
