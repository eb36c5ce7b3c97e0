"""The tiers of an ELAN file, linked as the EAF schema says, and what each seems to hold."""

import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from xml.etree.ElementTree import Element

from ppl_pos.corpus.document import MACHINE
from ppl_pos.corpus.formats.base import has_digit, share
from ppl_pos.errors import InputError

# The schema does not say what a tier holds, so that is known from the words in its name, as
# Toolbox, DoReCo and the manuals have them. The first role that fits is taken.
_ROLES = {
    "translation": "translation translations trans transl free ft fte ftn fe fn f tl traducción "
    "traduccion traduction tradução übersetzung перевод",
    "aside": "note notes nt not comment comments comm cm lit literal title marker markers gesture "
    "gestures language date dt ipa phonetic ph phones lemma cf",
    "tags": "pos upos xpos ps wps p tag tags",
    "gloss": "gloss glosses glosse glosa gl gls ge gn g",
    "words": "word words wd w token tokens mot mots wort palabra palabras",
    "morphemes": "morpheme morphemes morphem morph morphs mb mr m",
    "ids": "ref reference id",
    "text": "text tx txt t transcription transcript transcripción trs utterance utterances utt "
    "sentence sentences phrase speech spch orth orthography",
}
_LANGUAGES = {"english", "eng", "en", "spanish", "español", "french", "russian", "portuguese"}
# ELAN names what it imports from FLEx as in A_word-pos-en.
_FROM_FLEX = re.compile(r"(?:(.*)_)?((?:interlinear-text|paragraph|phrase|word|morph)-\w+)-.+")
_FLEX_ROLES = {
    "phrase-txt": "text", "phrase-segnum": "ids", "phrase-gls": "translation", "word-txt": "words",
    "word-pos": "tags", "word-gls": "gloss", "morph-txt": "morphemes", "morph-gls": "gloss",
}  # fmt: skip
_SPEAKER = re.compile(r"@(.+)|^([A-Z][A-Z\d]{0,2})[-_](?=\w)")


@dataclass(eq=False)
class Annotation:
    """A value on a tier. One that only refers to another has the times of that one."""

    id: str
    value: str
    tier: "Tier"
    start: float = 0
    end: float = 0
    parent: "Annotation | None" = None
    children: dict["Tier", list["Annotation"]] = field(default_factory=dict)

    def below(self, tier: "Tier") -> list["Annotation"]:
        """Return those of a tier that depend on this one at any depth, or this one itself."""
        if tier is self.tier or tier.parent is None:
            return [self] * (tier is self.tier)
        return [
            child for above in self.below(tier.parent) for child in above.children.get(tier, [])
        ]


@dataclass(eq=False)
class Tier:
    """A tier with its annotations, which are in the order of speech."""

    id: str
    element: Element
    parent: "Tier | None" = None
    children: list["Tier"] = field(default_factory=list)
    annotations: list[Annotation] = field(default_factory=list)

    @cached_property
    def values(self) -> list[str]:
        return [annotation.value for annotation in self.annotations if annotation.value]

    @cached_property
    def speaker(self) -> str:
        flex, marked = _FROM_FLEX.fullmatch(self.id), _SPEAKER.search(self.id)
        named = flex[1] if flex else marked and (marked[1] or marked[2])
        inherited = self.parent.speaker if self.parent else ""
        return self.element.get("participant", "").strip() or inherited or named or ""

    @cached_property
    def kind(self) -> str:
        """The tier's name without the speaker's, which is the same for every speaker."""
        if flex := _FROM_FLEX.fullmatch(self.id):
            return self.id[flex.start(2) :]
        name = _SPEAKER.sub("", self.id)
        if self.speaker:
            name = re.sub(rf"(?<![^\W_]){re.escape(self.speaker)}(?![^\W_])", "", name)
        return name.strip(" -_()")

    @cached_property
    def role(self) -> str:
        """What the tier holds, as a key of `_ROLES`, or "" if its name and type do not say."""
        if self.id.startswith(MACHINE):
            return "aside"
        if flex := _FROM_FLEX.fullmatch(self.id):
            role = _FLEX_ROLES.get(flex[2], "aside")
        elif self.parent and not _LANGUAGES.isdisjoint(_words_in(self.kind)):
            role = _role_in(self.kind)
            role = "translation" if role in ("", "text", "words") else role
        else:
            of_type = _role_in(self.element.get("linguistic_type_ref", ""))
            role = _role_in(self.kind) or ("" if self.parent and of_type == "text" else of_type)
        is_numbered = share(map(has_digit, self.values)) > 0.9
        if role == "ids" and self.has_phrases and not is_numbered:
            return ""  # people type their text into the tier that FLEx has for numbers
        are_ids = not self.values or (is_numbered and not self.has_phrases)
        return role or ("ids" if are_ids else "")

    @cached_property
    def has_phrases(self) -> bool:
        return share(" " in value for value in self.values) >= 0.3

    @cached_property
    def has_words(self) -> bool:
        """Whether it has one annotation for each word or morpheme of a longer one."""
        if self.parent is None or not self.values or self.has_phrases:
            return False
        divides = any(len(above.children.get(self, [])) > 1 for above in self.parent.annotations)
        return divides or self.parent.has_words or self.role == "words"

    def family(self) -> Iterator["Tier"]:
        """Yield it and the tiers below it, the nearest first."""
        level = [self]
        while level:
            yield from level
            level = [child for tier in level for child in tier.children]


def _words_in(name: str) -> list[str]:
    """List the words of a tier's name that may tell its role.

    A single letter or a short word in capitals is a speaker's, unless it is all of the name.
    """
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    are_codes = [len(w) > 2 or (len(w) == 2 and w.islower()) or len(words) == 1 for w in words]
    return [word.lower() for word, is_code in zip(words, are_codes, strict=True) if is_code]


def _role_in(name: str) -> str:
    words = {"pos"} if re.search(r"(?i)parts?.of.speech|word.class", name) else {*_words_in(name)}
    return next((role for role, names in _ROLES.items() if words & {*names.split()}), "")


def linked_tiers(document: Element, source: str) -> list[Tier]:
    """Return the tiers of an ANNOTATION_DOCUMENT, with each parent before its children."""
    tiers = [Tier(element.get("tier_id", ""), element) for element in document.iterfind("tier")]
    by_id = {tier.id: tier for tier in tiers}
    for tier in tiers:
        if by_id[tier.id] is not tier:
            raise InputError(f"{source} has two tiers named {tier.id!r}: rename one")
        tier.parent = by_id.get(tier.element.get("parent_ref"))  # type: ignore[arg-type]
        if tier.parent:
            tier.parent.children.append(tier)
    ordered = [tier for root in tiers if not root.parent for tier in root.family()]
    if len(ordered) < len(tiers):
        raise InputError(f"{source} has tiers that depend on each other in a circle")
    slots = _Slots(document, source)
    for tier in ordered:
        elements = tier.element.findall("annotation/*")
        slots.place(elements)
        _link(tier, elements, slots, source)
    return ordered


class _Slots:
    """The time of each slot. One without a time is put just after the slot before it."""

    def __init__(self, document: Element, source: str) -> None:
        self.times, self._unaligned, time = dict[str, float](), set[str](), 0.0
        for slot in document.iterfind("time_order/time_slot"):
            id_, value = slot.get("time_slot_id", ""), slot.get("time_value")
            try:
                self.times[id_] = time = time if value is None else float(value)
            except ValueError:
                raise InputError(f"{source} has the time {value!r} in the slot {id_}") from None
            if value is None:
                self._unaligned.add(id_)

    def place(self, annotations: Sequence[Element]) -> None:
        """Spread the slots of a Time_Subdivision evenly between those that have times."""
        following = {a.get("time_slot_ref1", ""): a.get("time_slot_ref2", "") for a in annotations}
        for first in following.keys() & self.times.keys() - self._unaligned:
            chain, last = [], following[first]
            while last in self._unaligned:
                self._unaligned.remove(last)
                chain.append(last)
                last = following.get(last, last)
            step = (self.times.get(last, 0) - self.times[first]) / (len(chain) + 1)
            for number, slot in enumerate(chain, start=1):
                self.times[slot] = self.times[first] + number * max(step, 0)


def _link(tier: Tier, elements: Sequence[Element], slots: _Slots, source: str) -> None:
    """Give each annotation its parent: the one that it names, or within whose time it starts."""
    above = tier.parent.annotations if tier.parent else []
    by_id, starts = {each.id: each for each in above}, [each.start for each in above]
    for element in _in_order(elements):
        id_, value = element.get("annotation_id", ""), element.findtext("annotation_value", "")
        annotation = Annotation(id_, " ".join(value.split()), tier)
        try:
            if element.tag == "ref_annotation":
                annotation.parent = parent = by_id[element.get("annotation_ref", "")]
                annotation.start, annotation.end = parent.start, parent.end
            else:
                annotation.start = slots.times[element.get("time_slot_ref1", "")]
                annotation.end = slots.times[element.get("time_slot_ref2", "")]
                if above:
                    annotation.parent = above[max(bisect_right(starts, annotation.start) - 1, 0)]
        except KeyError as error:
            raise InputError(
                f"{source} has an annotation {id_} on the tier {tier.id} that refers to {error}, "
                "which is not there"
            ) from None
        tier.annotations.append(annotation)
    rank = {annotation: index for index, annotation in enumerate(above)}
    tier.annotations.sort(key=lambda each: (rank[each.parent] if each.parent else 0, each.start))
    for annotation in tier.annotations:
        if annotation.parent:
            annotation.parent.children.setdefault(tier, []).append(annotation)


def _in_order(elements: Sequence[Element]) -> list[Element]:
    """Order the parts of a Symbolic_Subdivision, each of which names the one before it."""
    ids = {element.get("annotation_id") for element in elements}
    following = defaultdict(list)
    for element in elements:
        previous = element.get("previous_annotation")
        following[previous if previous and previous in ids else None].append(element)
    ordered, waiting = [], following.pop(None, [])[::-1]
    while waiting:
        ordered.append(waiting.pop())
        waiting += following.pop(ordered[-1].get("annotation_id", ""), [])[::-1]
    return ordered + [element for circle in following.values() for element in circle]
