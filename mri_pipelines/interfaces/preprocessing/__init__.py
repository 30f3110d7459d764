"""Interfaces that prepare a scan of any pipeline for its fits."""
