"""Replicated chains: workers, checkpoints, and the folder that a run writes to."""
