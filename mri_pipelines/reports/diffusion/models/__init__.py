"""Each diffusion model's part of the report and of its methods text."""
