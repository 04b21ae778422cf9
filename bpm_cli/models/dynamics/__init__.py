"""Populations that move between compartments at random, seen through a twisted particle filter."""
