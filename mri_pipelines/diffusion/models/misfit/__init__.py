"""MiSFIT: a fibre response convolved with an ODF, and its moments."""
