"""The tagger that a run has learned from answers: its features, its predictions and its file."""
