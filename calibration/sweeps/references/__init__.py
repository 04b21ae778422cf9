"""The ways of judging a fit: by the truth behind its data, or by its exact posterior."""
