"""The ways to fit a decay, one folder each."""
