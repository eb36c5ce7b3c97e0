"""Markdown: its running text, without code, tables, pictures, notes and the targets of links."""

import re

from ppl_pos.corpus.formats.elements import empty_out, lenient_tree
from ppl_pos.corpus.formats.html import running_text
from ppl_pos.corpus.formats.sample import FileSample
from ppl_pos.corpus.formats.strings import is_punctuated

_SUFFIXES = {".md", ".markdown", ".qmd", ".rmd"}
_HEADING = re.compile(r"#{1,6} \S")
_FENCE_OR_LINK = re.compile(r"^```|\w\]\(\S+\)", re.MULTILINE)
_WRAPPED = re.compile(r"(?<=[\w,;])\n")
# CommonMark lacks these two, which most writers of Markdown have.
_FRONT_MATTER = re.compile(r"\A\s*+---[ \t]*\n[\w-]+:.*?\n(?:---|\.\.\.)[ \t]*$", re.S | re.M)
_FOOTNOTE = re.compile(r"^\[\^[^\]\s]++\]:.*(?:\n[ \t]+\S.*)*|\[\^[^\]\s]++\]", re.MULTILINE)


def looks_like_markdown(sample: FileSample) -> bool:
    return not _SUFFIXES.isdisjoint(sample.suffixes) or bool(
        _HEADING.match(sample.text) and _FENCE_OR_LINK.search(sample.text)
    )


def markdown_paragraphs(text: str, source: str) -> list[str]:
    from markdown_it import MarkdownIt

    parser = MarkdownIt().enable(["strikethrough", "table"])
    page = lenient_tree(parser.render(_FOOTNOTE.sub("", _FRONT_MATTER.sub("", text))))
    empty_out(page, lambda element: element.tag in ("code", "pre", "s"))
    found = running_text(page, source)
    # Without stops, each line is a sentence.
    return [_WRAPPED.sub(" ", each) for each in found] if is_punctuated(found) else found
