"""What is done to a scan's images before any model is fitted."""
