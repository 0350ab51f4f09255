"""Build and mend lists, for any algorithm."""
