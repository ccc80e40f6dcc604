"""Signs that a table is not what pdcomp takes it for.

No threshold here moves a fill: each decides only on a warning or a refusal. They are
judgements. benchmarks/doubts.py counts their false alarms on clean tables.
"""
