"""HYDI-DSI: the propagator on a lattice, and what follows from it."""
