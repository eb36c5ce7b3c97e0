"""What a run keeps of each kind of model, and its form on disk."""
