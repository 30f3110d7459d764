"""Roots, minima and splines of functions of one variable."""
