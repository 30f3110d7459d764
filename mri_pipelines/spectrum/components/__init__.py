"""Regions of a spectrum, and their maps."""
