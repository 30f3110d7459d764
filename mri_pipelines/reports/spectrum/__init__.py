"""The report of the spectrum pipeline."""
