"""T2 distributions that are smoothed between neighbours."""
