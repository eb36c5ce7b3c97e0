"""Telling n-gram counts and language models from text, so that neither is read as the other."""

import re

NGRAM_FORMATS = {"counts": "n-gram counts", "arpa": "an ARPA language model"}

_ARPA = re.compile(r"^\\data\\[ \t]*\n\s*ngram\s+\d+\s*=", re.MULTILINE)
_COUNT = re.compile(r'"?([^\t]+?)"?[\t,;] *"?\d+"?[\t,; ]*')  # a spreadsheet's too, to refuse it
_MARK = re.compile(r"(^| )</?s>( |$)", re.IGNORECASE)
_LEAST_EVIDENCE = 200


def ngram_format(text: str) -> str | None:
    """Words with numbers for tags look like counts, but they repeat, and sentences part them."""
    sample = text[:20_000]
    if _ARPA.search(sample):
        return "arpa"
    lines = sample.strip().split("\n")
    ngrams = [match[1] for match in map(_COUNT.fullmatch, lines) if match]
    if len(ngrams) < max(2, 0.95 * len(lines) - 1) or len(set(ngrams)) < 0.95 * len(ngrams):
        return None
    many = min(len(ngrams), sample.count("\t")) >= _LEAST_EVIDENCE
    return "counts" if many or any(map(_MARK.search, ngrams)) else None
