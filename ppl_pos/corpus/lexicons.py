"""Reading the lexicons of fieldwork tools, and linking a text's words to their headwords.

The formats are LIFT, and Toolbox dictionaries with the markers of MDF.

A word is linked to a headword if it contains that, or all of it but a short ending. The change
from one to the other is a rule, such as "take off -ar and add -aba". Most links are chance, but
a rule of the language links many headwords of one part of speech, so those that recur are
trusted.
"""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.formats.markup import strict_tree
from ppl_pos.errors import InputError

JOINERS = "-="  # at the edge of a form where something else must follow or precede it

_LIFT = re.compile(r"\s*(?:<\?.*?\?>\s*|<!--.*?-->\s*|<!DOCTYPE[^>]*>\s*)*+<lift[\s>]", re.DOTALL)
_FIELD = re.compile(r"^\\(\S+)", re.MULTILINE)
_MDF = re.compile(r"\A\s*\\_sh\s|^\\lx\s", re.MULTILINE)
_AFFIX = re.compile(r"(?i).*(suf|pre|in|af|circum|simul|supra)fix.*|[spia]fx|suff?|pref|aff?")
_HOMONYM_NUMBER = re.compile(r"(?<=\D) ?[1-9]$")
_REMARK = re.compile(r"(?<=\S) \([^()]*\)")
_HOMOGRAPH = re.compile(r"(?<=\D)(?:[1-9¹²³⁴₁₂₃₄]|\{\d\})$")
_SHORTEST_BOUND_STEM = 4  # letters; shorter bound forms are mostly affixes


class Entry(NamedTuple):
    """An entry of a lexicon, with its parts of speech."""

    forms: list[str]  # its headword, citation form and variants
    tags: list[str]
    is_affix: bool = False


def lexicon_entries(text: str, name: str) -> list[Entry] | None:
    """Read a text that has the signature of LIFT or of Toolbox, or else return None."""
    if _LIFT.match(text):
        return list(_lift_entries(strict_tree(text, name)[0]))
    if _MDF.search(text):
        return _mdf_entries(text, name)
    return None


def words_and_stems(
    entries: Iterable[Entry], is_word: Callable[[str], bool]
) -> Iterator[tuple[str, str]]:
    """Pair each form with each tag, but for affixes and phrases that are no tokens of the text."""
    for forms, tags, is_marked in entries:
        is_affix = is_marked or any(map(_AFFIX.fullmatch, tags))
        for form in (each for cell in forms for each in _spellings(cell, is_word)):
            bare = form.strip(JOINERS)
            if is_marked and bare == form:  # LIFT has no hyphen, and a word may be spelled alike
                form = next(filter(is_word, (f"-{form}", f"{form}-")), "")
            if not is_word(form):
                if "=" in form and is_word(bare):  # a clitic that the text writes apart
                    form = bare
                elif is_affix or " " in form or (bare != form and len(bare) < _SHORTEST_BOUND_STEM):
                    continue
            yield from ((form, tag) for tag in tags)


def _spellings(cell: str, is_word: Callable[[str], bool]) -> list[str]:
    """Split "tamu, tamo" and "tamu / tamo", and drop a remark or the number of a homograph."""
    if is_word(cell):
        return [cell]
    forms = re.split(r"(?<=\w)(?:[,;] | / )", _REMARK.sub("", cell))
    plain = [_HOMOGRAPH.sub("", form) for form in forms]  # which might be a tone
    return [
        new if is_word(new) and not is_word(old) else old
        for old, new in zip(forms, plain, strict=True)
    ]


def split_list(cell: str) -> list[str]:
    """Split "n, v" or "n ; v", but not "N;PL", and not the tag ","."""
    return re.split(r"(?<=[\w.)]) ?[,;]\s+", cell)


def _lift_entries(lift: Element) -> Iterator[Entry]:
    """Yield the entries of a LIFT file.

    A variant can be an entry with no senses, which has those of the entry that it points to.
    """
    entries = [entry for entry in lift.findall("entry") if "datedeleted" not in entry.attrib]
    by_id = {entry.get("id"): entry for entry in entries}
    for entry in entries:
        tags = _lift_tags(entry)
        for relation in entry.findall("relation/trait[@name='variant-type']/..") * (not tags):
            if (main := by_id.get(relation.get("ref", ""))) is not None:
                tags += _lift_tags(main)
        forms = [
            " ".join("".join(text.itertext()).split()).lstrip("*")  # FLEx's mark of a bound root
            for part in ("lexical-unit", "citation", "variant")
            for form in entry.findall(f"{part}/form")
            if not form.get("lang", "").endswith("-x-audio")  # the name of a recording
            for text in form.findall("text")
        ]
        kinds = (trait.get("value", "") for trait in entry.findall("trait[@name='morph-type']"))
        yield Entry(list(filter(None, forms)), tags, any(map(_AFFIX.fullmatch, kinds)))


def _lift_tags(entry: Element) -> list[str]:
    """List the tags of an entry's senses, but not of its reversals, which are another language."""
    senses = [*entry.findall("sense"), *entry.iter("subsense")]
    values = (
        info.get("value", "") for sense in senses for info in sense.findall("grammatical-info")
    )
    return [" ".join(value.split()) for value in values if value.strip()]


def _mdf_entries(text: str, name: str) -> list[Entry]:
    r"""A subentry (\se) is an entry of its own.

    In MDF's alternate hierarchy it stands within a sense, and the next \sn is the main entry's.
    """
    parts = _FIELD.split(text)
    markers, values = parts[1::2], (" ".join(value.split()) for value in parts[2::2])
    part_of_speech = next((marker for marker in ("ps", "pn", "pos") if marker in markers), None)
    if "lx" not in markers or not part_of_speech:
        found = ", ".join(f"\\{marker}" for marker in list(dict.fromkeys(markers))[:20])
        raise InputError(
            f"{name} has the markers {found}, and a Toolbox dictionary needs \\lx for the "
            "headword and \\ps for its part of speech"
        )
    entries: list[Entry] = []
    main = entry = Entry([], [])
    has_senses = False  # whether this entry or subentry has numbered any
    for marker, value in zip(markers, values, strict=True):
        if marker in ("lx", "se"):
            entries.append(entry := Entry([], []))
            main, has_senses = entry if marker == "lx" else main, False
        if marker in ("lx", "se", "lc", "va", "a"):
            forms = re.split(r"\s*[,;]\s*", value) if marker == "va" else [value]
            # Only a reference to an entry has its number, and a headword may end in a tone's.
            is_reference = marker == "va" and not "".join(entry.forms[:1])[-1:].isdigit()
            forms = [_HOMONYM_NUMBER.sub("", form) for form in forms] if is_reference else forms
            entry.forms.extend(filter(None, forms))
        elif marker == part_of_speech and value.strip("?*"):
            entry.tags.extend(split_list(value))
        elif marker == "sn" and value:
            entry, has_senses = entry if has_senses or value[0] in "1a" else main, True
    return entries


_SHORTEST_STEM, _LONGEST_ENDING, _LONGEST_PREFIX, _LONGEST_WORD = 3, 3, 6, 40  # letters
# The log odds that a link gives the right tag, from a regression over five languages.
_BASE, _BY_LETTER, _BY_PREFIX, _BY_LOG_USES, _MOST_LETTERS = -1.7, 0.27, -0.4, 0.95, 7


class _Link(NamedTuple):
    """A word that contains the stem of a headword with these tags."""

    word: int
    tags: Collection[int]
    stem: str
    rule: tuple[str, str, str]  # the word's prefix, the headword's ending, and the word's suffix


def tags_by_stems(
    words: Sequence[str], entries: Mapping[str, Collection[int]], num_tags: int
) -> NDArray[np.float64]:
    """Return [words, tags] the chance of each tag by the word's best links, or 0 if it has none."""
    links, uses = list(_links(words, entries)), defaultdict(set)
    for link in links:
        for tag in link.tags:
            uses[link.rule, tag].add(link.stem)
    odds = np.zeros((len(words), num_tags))
    for word, tags, stem, rule in links:
        log_odds = _BASE + _BY_LETTER * min(len(stem), _MOST_LETTERS) + _BY_PREFIX * bool(rule[0])
        for tag in tags:
            by_link = math.exp(log_odds) * len(uses[rule, tag]) ** _BY_LOG_USES
            odds[word, tag] = max(odds[word, tag], by_link)
    return odds / (1 + odds.sum(axis=1, keepdims=True))


def _links(words: Sequence[str], entries: Mapping[str, Collection[int]]) -> Iterator[_Link]:
    headwords = defaultdict[str, set[int]](set)
    for headword, tags in entries.items():
        headwords[_without_accents(headword.strip(JOINERS))].update(tags)
    stems = defaultdict(list)
    for headword in headwords:
        for end in range(max(_SHORTEST_STEM, len(headword) - _LONGEST_ENDING), len(headword) + 1):
            stems[headword[:end]].append(headword)
    for number, word in enumerate(map(_without_accents, words)):
        for start in range(_LONGEST_PREFIX + 1):
            for end in range(start + _SHORTEST_STEM, min(len(word), _LONGEST_WORD) + 1):
                for headword in stems.get(word[start:end], ()):
                    ending, suffix = headword[end - start :], word[end:]
                    if not ending or ending[:1] != suffix[:1]:  # or else the stem is longer
                        rule = word[:start], ending, suffix
                        yield _Link(number, headwords[headword], word[start:end], rule)


def _without_accents(word: str) -> str:
    """Lower a word, and drop the marks of tone and stress that lexicons have and texts lack.

    Korean syllables come apart too.
    """
    letters = unicodedata.normalize("NFD", word.lower())
    return "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")
