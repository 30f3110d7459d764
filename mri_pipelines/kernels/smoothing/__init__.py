"""Kernels of the solver that smooths spectra between neighbouring voxels."""
