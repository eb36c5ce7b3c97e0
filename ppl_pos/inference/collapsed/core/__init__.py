"""The compiled sampler. It sees NumPy arrays only, and knows no model by name."""
