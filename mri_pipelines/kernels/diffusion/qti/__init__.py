"""Kernels of q-space trajectory imaging: the mean and the covariance of a voxel's diffusion tensors."""
