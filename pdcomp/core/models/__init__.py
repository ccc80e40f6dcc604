"""Textbook statistics that know nothing of gaps, each with its formula and source."""
