"""Cramér-Rao lower bounds of a model that the user writes as a formula."""
