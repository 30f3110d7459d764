"""The report of the diffusion pipeline."""
