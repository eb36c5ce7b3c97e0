"""The formats of input files: how to recognize each, read it, and write tags into it.

To add a format:

1. Write `parse_NAME(text, source)`, which returns a `Document`. Give `as_document` its sentences of
   (word, tag) pairs, or give `from_paragraphs` its running text. `chat.py` is a short example.
2. Write `looks_like_NAME(sample)`, if the beginning of a file can tell.
3. Add a `Format` to `FORMATS` in `detection.py`, above any format that would claim its files. The
   fields of `Format` say what else it can offer, such as streaming and `tag --into`. The commands,
   their help and `ppl_pos.read` all follow that table.
4. Add an example to `WITH_TAGS` or `WITHOUT_TAGS` in tests/corpus/test_layouts.py, describe it in
   docs/reference/input.md, and record its name with `python tests/released/surface.py`.

A format that is no text, as docx is not, also needs its signature in `binary.py`, and a branch in
`detection.unpack` that turns it into text.
"""
