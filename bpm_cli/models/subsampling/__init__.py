"""Tall data: a log likelihood estimated from a subsample of its rows, with control variates."""
