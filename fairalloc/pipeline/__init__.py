"""The nightly job, stage by stage."""
