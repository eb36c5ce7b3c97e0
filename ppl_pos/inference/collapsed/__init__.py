"""From the trace of a program of random measures to a sweep of the collapsed sampler."""
