"""The readers, as users' programs call them."""

from dataclasses import dataclass
from itertools import islice

from ppl_pos.corpus import reading
from ppl_pos.corpus.reading import Source


@dataclass(frozen=True, repr=False)
class Text:
    """The sentences and gold tags that `read` found.

    Attributes:
        sentences: Each sentence as a list of words, in their original spelling.
        gold: Under "upos" and "xpos", if the text has such tags, a list of them for each sentence.
            A word without a tag has "_".

    Examples:
        >>> import io, ppl_pos
        >>> ppl_pos.read(io.StringIO("The/DET ferry/NOUN")).gold
        {'upos': [['DET', 'NOUN']]}
    """

    sentences: list[list[str]]
    gold: dict[str, list[list[str]]]

    def __repr__(self) -> str:
        return (
            f"<Text of {len(self.sentences):,} sentences, gold: {', '.join(self.gold) or 'none'}>"
        )


def read(source: Source, *, encoding: str | None = None, format: str | None = None) -> Text:
    """Read a text as `fit` does, and return its sentences and gold tags.

    Args:
        source: A file, a folder or an open file, or a list of them; "-" for standard input, "demo",
            or a treebank such as "ud:en_ewt"; a `Corpus`; or sentences as lists of words.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        format: The format of files, as `--format` takes it, such as "prose", "xml" or
            "jsonl:tokens". By default it is detected.

    Examples:
        >>> import io, ppl_pos
        >>> text = ppl_pos.read(io.StringIO("(S (NP (DT The) (NN ferry)) (VP (VBZ leaves)))"))
        >>> text.sentences, text.gold
        ([['The', 'ferry', 'leaves']], {'xpos': [['DT', 'NN', 'VBZ']]})
    """
    document = reading.read(source, encoding, format)
    columns = {column: iter(tags) for column, tags in document.gold.items()}
    gold = {
        column: [list(islice(tags, len(words))) for words in document.sentences]
        for column, tags in columns.items()
    }
    return Text(document.sentences, gold)
