"""Lab tables: from text cells to numbers and bounds."""
