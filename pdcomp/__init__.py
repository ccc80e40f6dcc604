"""Fill in the missing parts of compositional data, from pandas."""
