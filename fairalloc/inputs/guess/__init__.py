"""Guess the settings for an export from samples of it, for ``fairalloc init``."""
