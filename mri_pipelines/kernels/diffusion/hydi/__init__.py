"""Kernels of HYDI-DSI."""
