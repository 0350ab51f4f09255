"""Fair product lists for resellers."""
