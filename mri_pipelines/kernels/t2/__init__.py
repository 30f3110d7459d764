"""Kernels of the T2 fits: echo trains, the flip angle search and the distributions."""
