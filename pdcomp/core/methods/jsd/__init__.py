"""The paper's method, and its exact search by Jensen-Shannon divergence.

``scan`` and ``tree`` rule donors out by the bound in ``bound``; ``refine`` measures
those that remain; ``search`` shares out the work.
"""
