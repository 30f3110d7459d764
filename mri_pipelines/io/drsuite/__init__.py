"""DRSuite's files."""
