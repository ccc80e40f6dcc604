"""Labels in, labels out: the layer between pandas and the arrays of ``core``."""
