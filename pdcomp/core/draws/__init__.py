"""One predictive distribution for each gap: ``predictive`` says how it is made."""
