"""Reading text, turning it into a `Corpus`, and writing it back with its classes."""
