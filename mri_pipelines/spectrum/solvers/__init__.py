"""Solving for the spectra of each slice."""
