"""The spectrum pipeline: its options, its plan and its workflow."""
