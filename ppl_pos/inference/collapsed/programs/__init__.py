"""Reading a program's trace into the structures that the samplers take, and evaluating it."""
