"""Lab tables: from text cells to numbers and detection limits."""
