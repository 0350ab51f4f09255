"""Every section of the settings, how they are loaded, and what of them is secret."""
