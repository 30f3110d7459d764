"""Text files as people save them: encodings, numbers and tables."""
