"""Kernels of MiSFIT."""
