"""The rules of the Text Encoding Initiative, which turn an edition's tree into its plain text."""

import re
from itertools import pairwise
from xml.etree.ElementTree import Element

from ppl_pos.corpus.formats.elements import empty_out, has_loose_text, outermost, text_of, walk
from ppl_pos.corpus.formats.sample import FileSample

_TEI_ROOTS = ("tei", "tei.2", "teicorpus")
_TEI_ROOT = re.compile(
    r"(?:<[?!](?:--.*?--|[^<>]*+)>\s*+)*+<(?:\w+:)?(?:TEI|teiCorpus)\b", re.I | re.S
)
# What the editor adds or rejects, what happens around the speech, and stand-off annotation.
_TEI_NOT_TEXT = {
    "am", "back", "castlist", "certainty", "del", "desc", "facsimile", "figure", "formula", "front",
    "fs", "fw", "gap", "incident", "index", "interpgrp", "kinesic", "linkgrp", "listapp",
    "listbibl", "metamark", "note", "notegrp", "sourcedoc", "spangrp", "speaker", "stage",
    "standoff", "surplus", "teiheader", "timeline", "vocal", "witdetail",
}  # fmt: skip
_TEI_NOT_TEXT_TYPES = {"apparatus", "bibliography", "commentary", "noteanchor", "translation"}
_PREFERRED = ("corr", "reg", "expan", "lem")  # to sic, orig, abbr and rdg
_TEI_BLOCKS = {
    "body", "byline", "cell", "closer", "dateline", "div1", "div2", "div3", "epigraph", "item",
    "label", "lg", "opener", "salute", "signed", "sp", "trailer",
}  # fmt: skip
_BREAKS = ("lb", "pb", "cb")
_HYPHENS = "-\xad\xac\u2010\u2e17"
_FEATURE = re.compile(r"(?:^|\|)([UX]Pos)(?:Tag)?=([^|]+)", re.IGNORECASE)


def looks_like_tei(sample: FileSample) -> bool:
    return _TEI_ROOT.match(sample.text) is not None


def is_tei(root: Element) -> bool:
    return any(top.tag in _TEI_ROOTS for top in root)


def simplify_tei(root: Element, named: str) -> None:
    """Leave only the text as the editor reads it, in paragraphs, sentences and words.

    named: an element that the user asked for, which stays as it is.
    """
    empty_out(root, lambda each: each.tag != named and _is_aside(each))
    choose_readings(root, named)
    for word in outermost(root, lambda each: each.tag == "w"):
        _split_contraction(word)
    _join_broken_words(root)
    for element in root.iter():
        for name, tag in _FEATURE.findall(element.get("msd", "")):  # as ParlaMint has its tags
            element.set(name.lower(), tag)
        is_running = has_loose_text(element) or element.tag == "s"
        for child in element:
            if child.tag != named:
                _as_paragraph(child, is_running)


def choose_readings(root: Element, named: str) -> None:
    """Keep one reading of each choice and of each entry in the apparatus."""
    for group in [each for each in root.iter() if each.tag in ("choice", "app", "rdggrp", "subst")]:
        ranked = (child for name in (named, *_PREFERRED) for child in group if child.tag == name)
        filled = [child for child in group if child.tag]
        if group.tag != "subst" and filled:
            group[:] = [next(filter(lambda child: child.tag, ranked), filled[0])]
        _close_up(group)


def _is_aside(element: Element) -> bool:
    return element.tag in _TEI_NOT_TEXT or element.get("type", "").lower() in _TEI_NOT_TEXT_TYPES


def _close_up(element: Element) -> None:
    """Take out the indentation between an element's children."""
    if not has_loose_text(element):
        element.text = None
        for child in element:
            child.tail = None


def _split_contraction(word: Element) -> None:
    """Give a contraction's place to its words, as CoNLL-U does, if they have forms."""
    parts = [child for child in word if child.tag == "w"]
    forms = [text_of(part) or part.get("norm") or part.get("orig") for part in parts]
    if parts and all(forms) and not (has_loose_text(word) and any(map(text_of, parts))):
        word.tag, word.text, word[:] = "mw", None, parts
        for part, form in zip(parts, forms, strict=True):
            part.text, part.tail, part[:] = form, " ", []
    else:
        _close_up(word)
        for part in parts:
            part.tag = "m"


def _join_broken_words(root: Element) -> None:
    """Close each word that a line or page breaks, as break="no" or a hyphen shows."""
    slots = [(each, "text" if starts else "tail") for each, starts in walk(root, lambda _: False)]
    texts = [re.sub(r"\s+", " ", getattr(*slot) or "") for slot in slots]
    filled = [index for index, text in enumerate(texts) if text.strip()]
    for before, after in pairwise(filled):
        between = range(before + 1, after + 1)
        breaks = [slots[index][0] for index in between if slots[index][0].tag in _BREAKS]
        if not breaks:
            continue
        left, right = texts[before].rstrip(), texts[after].lstrip()
        is_hyphenated = left[-1] in _HYPHENS and left[-2:-1].isalpha() and right[0].islower()
        if is_hyphenated or any(each.get("break") == "no" for each in breaks):
            texts[before : after + 1] = [left.rstrip(_HYPHENS), *[""] * (len(between) - 1), right]
            for each in breaks:
                each.set("break", "no")
    for (element, side), text in zip(slots, texts, strict=True):
        setattr(element, side, text)


def _as_paragraph(element: Element, is_in_running_text: bool) -> None:
    """Rename an element to what the reader of XML knows. A sentence may run over lines of verse."""
    if element.tag == "l":
        element.tag, element.tail = "verse", f"\n{(element.tail or '').lstrip()}"
    elif element.tag == "seg":
        element.tag = "span" if is_in_running_text else "p"
    elif element.tag in _TEI_BLOCKS:
        element.tag = "ab"
