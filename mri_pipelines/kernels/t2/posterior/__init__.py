"""Kernels of the posterior of the myelin water fraction."""
