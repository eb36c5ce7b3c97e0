"""The compiled part of the hashed sampler. It shares the franchise with the dense one."""
