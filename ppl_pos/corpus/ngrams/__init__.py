"""N-gram counts and back-off models: their files, and the automaton that stands in for a text."""
