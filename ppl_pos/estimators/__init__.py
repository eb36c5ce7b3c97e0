"""Ways to fit a hidden Markov model that need no program. None of them imports JAX."""
