"""The compiled dynamic programs over segmentations, word alignments and dependency trees."""

__all__: list[str] = []
