"""The checks of a run's tables, behind `fairalloc.runs.verify`."""
