"""The sampler for any latent structure, whose dishes are made on demand."""
