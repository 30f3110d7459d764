"""The posterior of the myelin water fraction."""
