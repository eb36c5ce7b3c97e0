"""The local page on which questions are answered."""
