"""What a run writes: maps with sidecars, saved options, and what goes with spectra."""
