"""The stages of a fill. Each takes rows, and returns rows and statuses of its own."""
