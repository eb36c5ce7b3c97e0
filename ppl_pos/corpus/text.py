"""The readers, as users' programs call them."""

from ppl_pos.corpus import reading
from ppl_pos.corpus.objects import Text, text_from
from ppl_pos.corpus.reading import Source
from ppl_pos.corpus.tokenizer import tokenizing


def read(
    source: Source,
    *,
    encoding: str | None = None,
    format: str | None = None,
    letters: str | None = None,
) -> Text:
    """Read a text as `fit` does, and return its sentences and gold tags.

    Args:
        source: A file, a folder or an open file, or a list of them; "-" for standard input, "demo",
            or a treebank such as "ud:en_ewt"; sentences as lists of words or of (word, tag) pairs;
            rows, as dicts, a data frame or a Hugging Face dataset; a `Corpus`; or a `Text`.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        format: The format of files or rows, as `--format` takes it, such as "prose", "xml" or
            "jsonl:tokens". By default it is detected.
        letters: Signs that are letters in this language, such as ":+=", so that raw text is not
            cut at them.

    Examples:
        >>> import io, ppl_pos
        >>> text = ppl_pos.read(io.StringIO("(S (NP (DT The) (NN ferry)) (VP (VBZ leaves)))"))
        >>> text.sentences, text.gold
        ([['The', 'ferry', 'leaves']], {'xpos': [['DT', 'NN', 'VBZ']]})
    """
    with tokenizing(letters):
        return text_from(reading.read(source, encoding, format))
