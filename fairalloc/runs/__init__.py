"""Publishing a run, and reading one back without Spark."""
