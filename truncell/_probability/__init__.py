"""Box probabilities by minimax-tilted quasi-Monte Carlo."""
