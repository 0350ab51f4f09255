"""Campaigns in the job: what each needs tonight, and its places on the lists."""
