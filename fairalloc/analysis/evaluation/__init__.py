"""Hold a published run against the purchases made since."""
