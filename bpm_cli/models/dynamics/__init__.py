"""Populations that move between compartments at random, seen through a steered particle filter."""
