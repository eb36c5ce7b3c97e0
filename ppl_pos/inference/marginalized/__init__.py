"""Fitting a program whose tags are summed out: by an optimizer, by SVI or by MCMC."""
