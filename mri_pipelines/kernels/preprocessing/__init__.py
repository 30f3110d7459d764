"""Kernels of the steps that come before any fit."""
