"""The checks that all diffusion models share. Those of one model lie beside it."""
