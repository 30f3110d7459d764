"""The slice profile of a scan whose pulses are not stated, estimated from many of its voxels at once."""
