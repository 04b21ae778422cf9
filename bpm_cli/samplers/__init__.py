"""The chain: one accept-or-reject loop, the updates of u, and the proposals for theta."""
