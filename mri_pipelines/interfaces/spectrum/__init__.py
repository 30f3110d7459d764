"""Interfaces of the spectrum pipeline."""
