"""AMURA: apparent moments and anisotropy from one shell."""
