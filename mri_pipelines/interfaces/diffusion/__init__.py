"""Interfaces of the diffusion pipeline."""
