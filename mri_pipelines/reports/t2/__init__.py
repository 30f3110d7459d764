"""The report of the T2 pipeline."""
