"""One T2 a voxel."""
