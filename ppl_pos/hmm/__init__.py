"""Hidden Markov models as plain tables, and the one forward-backward that serves them all."""
