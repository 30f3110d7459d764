"""The diffusion pipeline: its options, its plan and its workflow."""
