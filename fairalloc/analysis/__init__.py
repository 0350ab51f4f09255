"""What analysts ask of a published run, answered without Spark."""
