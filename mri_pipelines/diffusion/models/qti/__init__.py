"""Q-space trajectory imaging: the mean and the covariance of the diffusion tensors in a voxel."""
