"""The T2 pipeline: its options, its plan and its workflow."""
