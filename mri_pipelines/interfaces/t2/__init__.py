"""Interfaces of the T2 pipeline."""
