"""Hide known cells, to tune, choose and evaluate methods."""
