"""Kernels that only the spectrum pipeline uses."""
