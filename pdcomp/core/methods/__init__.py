"""The imputation methods, one to a file."""
