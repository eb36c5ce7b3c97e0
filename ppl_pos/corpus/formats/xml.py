"""XML and SGML, with elements for tokens, for sentences, or only for paragraphs.

An edition in TEI is first reduced to its plain text, by the rules of the Text Encoding
Initiative.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from xml.etree.ElementTree import Element

from ppl_pos.corpus.document import NO_VALUE, Document
from ppl_pos.corpus.formats.base import (
    TAG_NAMES,
    WORD_NAMES,
    FileSample,
    Token,
    as_document,
    check_one_language,
    listed,
    share,
    split_at_stops,
    untagged,
)
from ppl_pos.corpus.formats.elan import looks_like_elan, parse_elan
from ppl_pos.corpus.formats.flex import looks_like_flex, parse_flex
from ppl_pos.corpus.formats.markup import (
    DOCUMENTS,
    PARAGRAPHS,
    ROOT,
    SENTENCES,
    TAG,
    TOKENS,
    empty_out,
    has_loose_text,
    has_markup,
    is_markup,
    lenient_tree,
    outermost,
    passages,
    strict_tree,
    text_of,
    walk,
)
from ppl_pos.corpus.formats.text import StringSplitter
from ppl_pos.errors import InputError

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


_BLOCKS = {*PARAGRAPHS, *DOCUMENTS}
_TEXT_CHILDREN = ("t", "txt", "text", "punct", *WORD_NAMES)  # a child that has its parent's text
_TAGS = (*TAG_NAMES, "c5", "pt", "part-of-speech", "ctag", "msd", "ana", "type")
_XPOS = ("xpos", "pos")  # beside upos
_NOT_TEXT = {
    "teiheader", "cesheader", "header", "metadata", "meta", "note", "desc", "fw", "del",
    "translation", "transl", "gloss", "gls", "lit", "original", "suggestion", "alt", "morphology",
    "morphemes", "docno", "dateline",
}  # fmt: skip


def looks_like_xml(sample: FileSample) -> bool:
    if sample.text[:9].lower().startswith(("<?xml", "<!doctype")):
        return True
    if not (TAG.match(sample.text) or sample.text.startswith("<!--")):
        return False
    marked = list(map(has_markup, sample.filled))
    encloses = is_markup(sample.filled[0]) and (any(marked) or not sample.is_whole)
    return encloses or share(marked) > 0.5


def parse_xml(text: str, source: str, element: str = "", tags: str = "") -> Document:
    """Read XML or SGML by its tokens, or else by its sentences or paragraphs.

    element: a name, and after @ the value of an attribute on it or around it.
    """
    if (document := _parse_elan_or_flex(text, source, element, tags)) is not None:
        return document
    name, _, value = element.partition("@")
    name, root = name.lower(), _tree(text, source)
    if is_tei(root):
        simplify_tei(root, name)
    else:
        _keep_the_text(root, name)
    if value:
        parts = outermost(root, lambda each: value in each.attrib.values())
        root = Element(ROOT)
        root.extend(parts)
        if any(part.get("lang") == value for part in parts):
            empty_out(root, lambda each: _is_foreign(each, value))
    if name and next(root.iter(name), None) is None:
        raise _which_element(root, source)
    tokens = _token_elements(root, name, bool(tags))
    _check_languages(root, {name, *SENTENCES, *PARAGRAPHS}, source, name)
    if tokens:
        sentences = list(_from_tokens(root, tokens, name, (tags.lower(),) if tags else _TAGS))
        if tags and all(tag == NO_VALUE for sentence in sentences for _, tag in sentence):
            raise InputError(f"{source} has no attribute {tags!r} on its tokens")
        document = as_document(sentences, source)
        if not tags and any("upos" in t.attrib and t.attrib.keys() & {*_XPOS} for t in tokens):
            xpos = as_document(_from_tokens(root, tokens, name, _XPOS), source).gold
            return document.with_gold(dict(sorted((xpos | document.gold).items())))
        return document
    return as_document(_from_strings(root, name, source), source)


def tei_paragraphs(text: str, source: str) -> list[str]:
    """List the running text of a TEI file."""
    root = _tree(text, source)
    simplify_tei(root, "")
    return passages(root, {*_BLOCKS, "s"})


def _tree(text: str, source: str) -> Element:
    if "<!ENTITY" in text:
        raise InputError(
            f"{source} declares entities, which are never expanded. If you trust the file, expand "
            "them first, as with xmllint --noent --dropdtd"
        )
    try:
        return strict_tree(text, source)
    except InputError:
        if text.lstrip().startswith("<?xml"):
            raise
        return lenient_tree(text)


def _keep_the_text(root: Element, name: str) -> None:
    """Empty out headers, notes, translations and all but one of each choice of readings."""
    for item in root.iter("item"):  # FLEx says in an attribute what others say in the name
        if item.get("type") in ("txt", "punct", "pos", "gls", "lit", "note"):
            item.tag = item.attrib.pop("type")
    choose_readings(root, name)
    # TIGER's <head> has metadata, where TEI's has a heading.
    unwanted = {each for top in root for each in top if each.tag == "head"}

    def is_unwanted(each: Element) -> bool:
        is_aside = each.tag in _NOT_TEXT or each.get("type") in ("translation", "gloss")
        return each.tag != name and (is_aside or each in unwanted)

    empty_out(root, is_unwanted)


def _is_foreign(element: Element, language: str) -> bool:
    """Tell whether a sentence or a larger part is wholly in other languages."""
    is_part = element.tag in _BLOCKS or element.tag in SENTENCES
    return (
        is_part
        and "lang" in element.attrib
        and all(each.get("lang") != language for each in element.iter())
    )


def _check_languages(root: Element, units: set[str], source: str, name: str) -> None:
    """Refuse to read a translation memory or a parallel text as one language."""
    languages, counts = [""], Counter[tuple[str, str]]()
    for element, starts in walk(root, lambda _: False):
        if starts:
            languages.append(element.get("lang", languages[-1]))
            counts[element.tag, languages[-1]] += element.tag in units and not any(
                child.tag in _BLOCKS for child in element
            )
        else:
            languages.pop()
    for unit in filter(None, [name] if name else units):
        found = Counter({language: n for (tag, language), n in counts.items() if tag == unit})
        check_one_language(+found, source, f"xml:{unit}")


def _token_elements(root: Element, name: str, has_tags: bool) -> set[Element]:
    """Return the elements that are tokens, or none if just a few words are marked up."""
    named = outermost(root, lambda each: each.tag == name) if name else []
    names_tokens = name in TOKENS or (
        bool(named)
        and name not in (*SENTENCES, *_BLOCKS)
        and not any(child.tag in TOKENS or child.tag == "words" for e in named for child in e)
        and (has_tags or share(len(_word(each).split()) == 1 for each in named) > 0.9)
    )

    def is_token(each: Element) -> bool:
        if each.tag in TOKENS:  # but not a group of them
            return not any(child.tag in ("w", "tok", "words") for child in each)
        return (names_tokens and each.tag == name) or (each.tag == "t" and "word" in each.attrib)

    within = named if name and not names_tokens else [root]
    tokens = {token for part in within for token in outermost(part, is_token)}
    words = sum(len(text_of(part).split()) for part in within)
    loose = sum(len((token.tail or "").split()) for token in tokens)
    return tokens if names_tokens or len(tokens) > max(words / 50, loose) else set()


def _from_tokens(
    root: Element, tokens: set[Element], name: str, tag_names: Sequence[str]
) -> Iterable[list[Token]]:
    around = [e for e, starts in walk(root, tokens.__contains__) if starts and e not in tokens]
    present = {element.tag for element in around}
    unit = next((each for each in (name, *SENTENCES, "words") if each and each in present), None)
    breaks = {unit} if unit else {*_BLOCKS, _holder(around, tokens)}
    blocks: list[list[Token]] = [[]]
    for element, starts in walk(root, tokens.__contains__):
        if element not in tokens:
            if element.tag in breaks:
                blocks.append([])
        elif starts:  # punctuation may stand bare between the elements
            blocks[-1] += [(_word(element), _tag(element, tag_names))]
            blocks[-1] += untagged((element.tail or "").split())
    return blocks if unit else split_at_stops(blocks)


def _holder(elements: list[Element], tokens: set[Element]) -> str | None:
    """Name the element, such as a post or a turn, that nearly all tokens are the children of."""
    sizes = defaultdict(list)
    for element in elements:
        if size := sum(child in tokens for child in element):
            sizes[element.tag].append(size)
    for name, each in sizes.items():
        if sum(each) >= max(0.9 * len(tokens), 3 * len(each)):  # smaller ones are chunks
            return name
    return None


def _word(token: Element) -> str:
    text_child = next((child for child in token if child.tag in _TEXT_CHILDREN), None)
    if text_child is not None:
        return text_of(text_child)
    written = (token.attrib[key] for key in (*WORD_NAMES, "text") if key in token.attrib)
    if not (token.text or "").strip() and (word := next(written, "")):
        return word
    inner = (text_of(c) * (c.tag not in (*_TAGS, "lemma")) + (c.tail or "") for c in token)
    return "".join([token.text or "", *inner]).strip()


def _tag(token: Element, names: Sequence[str]) -> str:
    children = {child.tag: child for child in reversed(token)}
    for name in names:
        if name in token.attrib:
            return token.attrib[name].removeprefix("#" * (name == "ana"))
        if name in children:  # FoLiA has <pos class="N"/>
            return children[name].get("class") or text_of(children[name]) or NO_VALUE
    return NO_VALUE


def _from_strings(root: Element, name: str, source: str) -> Iterator[list[Token]]:
    size = _size(passages(root))
    for unit in [name] if name else SENTENCES:
        elements = outermost(root, lambda each, unit=unit: each.tag == unit)  # type: ignore[misc]
        if elements and unit in SENTENCES and (name or 2 * _size(map(text_of, elements)) >= size):
            strings = [_sentence(element, root, source) for element in elements]
            return map(StringSplitter(strings, source).sentence, strings)
    if name:
        strings = [passage for element in elements for passage in passages(element, _BLOCKS)]
    else:
        strings = _paragraphs(root, source, size)
    splitter = StringSplitter(strings, source)
    return (sentence for string in strings for sentence in splitter.sentences(string))


def _sentence(element: Element, root: Element, source: str) -> str:
    if not has_loose_text(element):
        if text_children := [child for child in element if child.tag in _TEXT_CHILDREN]:
            return text_of(text_children[0])
        if len({child.tag for child in element if text_of(child)}) > 1 and _are_fields(element):
            raise _which_element(root, source)
    return text_of(element) or element.get("text", "")


def _are_fields(element: Element) -> bool:
    """Tell children that are fields, as in <s><source/><english/></s>, from highlighting."""
    return not any(child.tag in ("hi", "q", "name", "emph", "i", "b", "cl") for child in element)


def _paragraphs(root: Element, source: str, size: int) -> list[str]:
    """List the running text.

    Other elements count only within running text: beside it they are titles, dates or ids.
    """
    running = outermost(
        root, lambda e: e.tag in PARAGRAPHS or (e.tag in _BLOCKS and has_loose_text(e))
    )
    parts = [root] if has_loose_text(root) else running
    strings = [passage for part in parts for passage in passages(part, _BLOCKS)]
    if 2 * _size(strings) < size or not strings:
        raise _which_element(root, source)
    return strings


def _size(strings: Iterable[str]) -> int:
    return sum(len("".join(string.split())) for string in strings)


def _which_element(root: Element, source: str) -> InputError:
    sizes = Counter[str]()
    for element in root.iter():
        sizes[element.tag] += _size([element.text or ""])
    return InputError(
        f"{source} has text in the elements {listed(name for name, _ in (+sizes).most_common())}: "
        "name one, as in --format xml:ELEMENT, or xml:ELEMENT@VALUE for those that are in an "
        "element with this value in an attribute"
    )


def _parse_elan_or_flex(text: str, source: str, element: str, tags: str) -> Document | None:
    """Read a file of ELAN or FLEx by its own rules, if `--format xml` asks for just its text."""
    name, _, tier = element.partition("@")
    if name.lower() in ("", "annotation_value") and looks_like_elan(FileSample(text)):
        return parse_elan(text, source, tier, tags)
    if not element and looks_like_flex(FileSample(text)):
        return parse_flex(text, source, tags=tags)
    return None
