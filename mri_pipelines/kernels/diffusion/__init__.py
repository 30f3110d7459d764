"""Kernels of the diffusion models."""
