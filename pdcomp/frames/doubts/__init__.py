"""Signs that a table is not what pdcomp takes it for."""
