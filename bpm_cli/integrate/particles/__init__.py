"""Hidden Markov processes: the one loop that filters them and runs them forwards."""
