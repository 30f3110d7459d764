"""Scans whose spectra are known."""
