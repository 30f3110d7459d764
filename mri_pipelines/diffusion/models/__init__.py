"""The diffusion models, one folder each."""
