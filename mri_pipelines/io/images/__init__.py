"""Images of every format, their grids, and series and chunks of them."""
