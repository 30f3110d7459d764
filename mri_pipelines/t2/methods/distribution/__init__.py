"""The T2 distribution of each voxel, and its parts."""
