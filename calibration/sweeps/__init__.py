"""Simulated problems, each fitted as a user would fit it and judged by an answer that was reached another way."""
