"""Non-negative spectra that are smoothed between neighbouring voxels, for `t2` and `spectrum` alike."""
