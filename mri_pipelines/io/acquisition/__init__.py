"""How a scan was acquired, from its tables, sidecars, headers and xps files."""
