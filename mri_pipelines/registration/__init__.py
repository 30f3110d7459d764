"""Aligning a scan to an anatomical image, and carrying labels and maps from one space to another."""
