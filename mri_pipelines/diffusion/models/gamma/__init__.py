"""The gamma fit: isotropic and anisotropic variance from powder averages of several b-tensor shapes."""
