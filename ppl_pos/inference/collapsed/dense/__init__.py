"""The dense sampler, which has a count for every tag in every context."""
