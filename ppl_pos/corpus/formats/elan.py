"""ELAN's annotation files (.eaf): which tiers have the text, reading them, and adding tiers."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, count
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ppl_pos.corpus.document import MACHINE, Document, TagDocument
from ppl_pos.corpus.formats.base import FileSample, share
from ppl_pos.corpus.formats.elan_tiers import Annotation, Tier, linked_tiers
from ppl_pos.corpus.formats.interlinear import (
    Phrase,
    Word,
    analysis,
    document_of,
    joined_gloss,
    labelled,
    name_beside,
    tag_of_stem,
    with_punctuation_apart,
)
from ppl_pos.corpus.formats.markup import Additions, escaped, strict_tree, xml_element
from ppl_pos.corpus.formats.text import StringSplitter
from ppl_pos.errors import InputError

_SIGNATURE = re.compile(r"(?:\s|<[?!](?:--.*?--|[^<>]*+)>)*+<ANNOTATION_DOCUMENT\b", re.DOTALL)
_ASSOCIATION, _SUBDIVISION = "Symbolic_Association", "Symbolic_Subdivision"
_LETTERS = re.compile(r"[^\W_]+")


class _Speech(NamedTuple):
    """The tiers of one speaker's text. An utterance is read from `text` if it has no `words`."""

    text: Tier | None
    words: Tier | None

    @property
    def tier(self) -> Tier:
        return self.words or self.text  # type: ignore[return-value]

    @property
    def utterances(self) -> Tier:
        return _above_words(self.tier)


class _Place(NamedTuple):
    """The annotation that a word was read from."""

    annotation: Annotation
    is_word: bool  # or else the annotation is the utterance that the word is in


def looks_like_elan(sample: FileSample) -> bool:
    return bool(_SIGNATURE.match(sample.text))


def parse_elan(text: str, source: str, tier: str = "", tags: str = "") -> Document:
    """Read the text of all speakers, or of the tiers that are named.

    tier, tags: names of tiers between commas. Without its speaker, a name is every speaker's.
    """
    documents = _documents(strict_tree(text, source), source)
    return document_of([p for each in documents for p in _walk(each, source, tier, tags)], source)


def _documents(root: Element, source: str) -> list[Element]:
    if not (documents := root.findall("annotation_document")):
        raise InputError(f"{source} is not from ELAN: it has no element ANNOTATION_DOCUMENT")
    return documents


def _walk(document: Element, source: str, names: str, tag_names: str) -> Sequence[Phrase]:
    """Return the utterances of all speakers in the order of their starts."""
    tiers = linked_tiers(document, source)
    tags = _named(tiers, tag_names, source) if tag_names else None
    if names:
        chosen = [_speech_on(tier) for tier in _named(tiers, names, source) if tier.values]
    else:
        chosen = _plain_speech(tiers, source)
    found = [(u, s) for s in chosen for u in s.utterances.annotations]
    found.sort(key=lambda pair: pair[0].start)
    analyses = {s: [_Analysis.of(way, tags) for way in _tagged_ways(s, tags)] for s in chosen}
    parted = [
        max((each.phrase(utterance) for each in analyses[speech]), key=lambda p: bool(p.words))
        for utterance, speech in found
    ]
    if tags and not any(word.tag for phrase in parted for word in phrase.words):
        raise InputError(f"{source} has no tags on {tag_names} that match its words one to one")
    if unmatched := sum(len(each.unmatched) for ways in analyses.values() for each in ways):
        message = f"{source} has {unmatched:,} utterances without one tag a word, left untagged"
        warnings.warn(message, stacklevel=2)
    whole = [
        [] if phrase.words or not speech.text else utterance.below(speech.text)
        for phrase, (utterance, speech) in zip(parted, found, strict=True)
    ]
    splitter = StringSplitter((each.value for texts in whole for each in texts), source)
    from_linguist = [
        phrase
        for phrase in parted
        if not any(word.place.annotation.tier.id.startswith(MACHINE) for word in phrase.words)
    ]
    phrases = []
    for phrase, texts in zip(with_punctuation_apart(parted, from_linguist), whole, strict=True):
        sentences = [phrase.words] * (not texts) + [
            [Word(form, analysis(tag), place=_Place(each, False)) for form, tag in tokens]
            for each in texts
            for tokens in splitter.sentences(each.value)
        ]
        translation = phrase.translation if len(sentences) == 1 else ""
        phrases += [Phrase(words, translation, phrase.speaker) for words in sentences]
    return phrases


class _Analysis(NamedTuple):
    """A speaker's text with the tiers that say something of it."""

    speech: _Speech
    tags: Tier | None
    glosses: Tier | None
    translation: Tier | None
    unmatched: list[Annotation]  # the utterances whose tags could not be used

    @classmethod
    def of(cls, speech: _Speech, named: Sequence[Tier] | None) -> "_Analysis":
        under_words = [t for t in speech.words.family() if t.values][1:] if speech.words else []
        top = speech.utterances
        while top.parent and len(top.parent.annotations) >= len(top.annotations) / 2:
            top = top.parent
        related = [tier for tier in top.family() if tier.values]
        usual = (tier for tier in under_words if tier.role == "tags")
        return cls(
            speech,
            next(
                usual if named is None else (t for t in under_words + related if t in named), None
            ),
            next((tier for tier in under_words if tier.role == "gloss"), None),
            next((tier for tier in related if tier.role == "translation"), None),
            [],
        )

    def phrase(self, utterance: Annotation) -> Phrase:
        """Return it with no words if the file neither parts nor tags them."""
        text, tier = self.speech
        parts = [each for each in utterance.below(tier) if each.value] if tier else []
        words = [self._word(each) for each in parts]
        if self.tags and not (tier and self.tags in tier.family()):
            texts = utterance.below(text) if text and not words else []
            words += [Word(w, place=_Place(t, False)) for t in texts for w in t.value.split()]
            tags = " ".join(_beside(utterance, self.tags)).split()
            if len(tags) == len(words):
                words = [w._replace(tag=analysis(t)) for w, t in zip(words, tags, strict=True)]
            else:
                self.unmatched.extend([utterance] * bool(tags))
        translation = _beside(utterance, self.translation) if self.translation else []
        return Phrase(words, " ".join(translation).strip(), self.speech.tier.speaker)

    def _word(self, word: Annotation) -> Word:
        tags, glosses = (word.below(tier) if tier else [] for tier in (self.tags, self.glosses))
        return Word(
            word.value,
            tag_of_stem([(_morpheme_of(tag, word), tag.value) for tag in tags if tag.value]),
            joined_gloss(gloss.value for gloss in glosses),
            _Place(word, True),
        )


def _morpheme_of(tag: Annotation, word: Annotation) -> str:
    """Return the value just below the word, on the way to one of its tags."""
    while tag.parent and tag.parent is not word:
        tag = tag.parent
    return tag.value


def _beside(utterance: Annotation, tier: Tier) -> list[str]:
    """Return the values that a tier has for an utterance, or for a parent that has no other."""
    while not (found := utterance.below(tier)) and (parent := utterance.parent):
        if len(parent.children[utterance.tier]) > 1:
            break
        utterance = parent
    return [each.value for each in found]


def _named(tiers: Sequence[Tier], names: str, source: str) -> list[Tier]:
    found: list[Tier] = []
    for name in [names] if any(tier.id == names for tier in tiers) else names.split(","):
        matches = (
            [tier for tier in tiers if tier.id == name]
            or [tier for tier in tiers if tier.kind == name]
            or _described_as(tiers, name)
        )
        if not matches:
            raise _which_tier(tiers, f"{source} has no tier {name!r}, but")
        found += matches
    return list(dict.fromkeys(found))


def _described_as(tiers: Sequence[Tier], name: str) -> list[Tier]:
    """Return the topmost tiers with this type, speaker or language, other than those of ids."""
    keys = ("linguistic_type_ref", "lang_ref")
    found = [t for t in tiers if name in (t.speaker, *map(t.element.get, keys)) and t.role != "ids"]
    below = {lower for tier in found for child in tier.children for lower in child.family()}
    found = [tier for tier in found if tier not in below]
    return [tier for tier in found if tier.role == "text"] or found


def _which_tier(tiers: Sequence[Tier], subject: str) -> InputError:
    filled = [tier for tier in tiers if tier.values]
    shown = ", ".join(f"{tier.id} ({tier.values[0][:30]!r})" for tier in filled[:40])
    return InputError(
        f"{subject} has the tiers {shown or 'none'}{', ...' * (len(filled) > 40)}: name that of "
        "the text, and any of its tags, as in --format elan:TIER or elan:TIER:TAGS. Put commas "
        "between the tiers of several speakers"
    )


def _speech_on(tier: Tier) -> _Speech:
    """Read a named tier as it stands. The usual tier of words still falls back on the text."""
    if not tier.has_words:
        return _Speech(tier, None)
    usual = _speech_in(_above_words(tier))
    return next((speech for speech in usual if speech.words is tier), _Speech(None, tier))


def _tagged_ways(speech: _Speech, tags: Sequence[Tier] | None) -> list[_Speech]:
    """List the ways to read a speaker: with named tags, one for each tier of words under them."""
    tiers = dict.fromkeys([speech.words, *(speech.text.children if speech.text else [])])
    tagged = [t for t in tiers if t and t.has_words and {*t.family()} - {t} & {*(tags or [])}]
    return [speech._replace(words=tier) for tier in tagged] or [speech]


def _above_words(tier: Tier) -> Tier:
    """Return the nearest tier, from this one up, that has whole utterances."""
    while tier.parent and tier.has_words:
        tier = tier.parent
    return tier


def _plain_speech(tiers: Sequence[Tier], source: str) -> list[_Speech]:
    """Return the text of each speaker, if the file leaves no doubt where that is."""
    filled = [tier for tier in tiers if tier.values and not tier.id.startswith(MACHINE)]
    if len(filled) == 1 and filled[0].role not in ("translation", "gloss", "tags"):
        return [_speech_on(filled[0])]
    roots = {speech: root for root in tiers if not root.parent for speech in _speech_in(root)}
    known = [speech for speech in roots if speech.words or speech.tier.role]
    speakers, kinds = {s.tier.speaker for s in known}, {roots[speech].kind for speech in known}

    def could_be_speech(speech: _Speech) -> bool:
        """Beside a known text, mere labels are not, nor a file's header in a speaker's tiers."""
        tier, root = speech.tier, roots[speech]
        is_header = tier is not root and root.kind in kinds
        return not is_header and (tier.has_phrases or tier.speaker not in {"", *speakers})

    chosen = [s for s in roots if not known or s in known or could_be_speech(s)]
    if filled and not (
        chosen and all(_are_two_speakers(*pair) for pair in combinations(chosen, 2))
    ):
        raise _which_tier(tiers, source)
    return chosen


def _speech_in(root: Tier) -> list[_Speech]:
    """Return every way to read a tier and those below it that is as likely as the best."""
    family = [tier for tier in root.family() if tier.values]
    texts = [tier for tier in family if not tier.has_words and tier.role == "text"]
    if root in texts or (root.role in ("", "words") and root.values):
        texts = [root] if root in texts else [root, *texts]
    elif not texts and root.role == "ids":
        texts = [tier for tier in root.children if not tier.role and not tier.has_words]
    texts = [tier for tier in texts if tier.parent not in texts or not tier.parent.role]
    by_speaker = defaultdict(list)  # they share one root in a file that came from FLEx
    for tier in filter(_has_the_words, family):
        by_speaker[_above_words(tier).speaker].append(tier)

    def text_of(tier: Tier) -> Tier | None:
        above = _above_words(tier)
        if above.role in ("", "text") and above.values:
            return above
        return next((text for text in texts if text.parent is above), None)

    parted = [_Speech(text_of(w), w) for tiers in by_speaker.values() for w in _likeliest(tiers)]
    above = {tier for speech in parted for tier in texts if speech.tier in tier.family()}
    rest = [text for text in texts if text.speaker not in by_speaker and text not in above]
    return parted + [_Speech(text, None) for text in rest]


def _likeliest(tiers: list[Tier]) -> list[Tier]:
    """Choose among one speaker's tiers of words, as when one with times repeats one without."""
    tagged = [tier for tier in tiers if any(below.role == "tags" for below in tier.family())]
    first, *others = tagged or [tier for tier in tiers if tier.role == "words"] or tiers
    return [first, *(tier for tier in others if tier.values != first.values)]


def _has_the_words(tier: Tier) -> bool:
    """Recognize a tier of words: by its name, its morphemes, or its repeating its parent."""
    parent = tier.parent
    if not (parent and tier.has_words) or parent.has_words:
        return False
    if parent.parent and parent.role in ("translation", "gloss", "aside"):
        return False
    if tier.role not in ("", "morphemes"):
        return tier.role in ("words", "text")
    if not tier.role and any(child.role == "morphemes" for child in tier.children):
        return True
    return (
        share(_repeats(above, tier) for above in parent.annotations if tier in above.children) > 0.8
    )


def _repeats(utterance: Annotation, tier: Tier) -> bool:
    def spelled(words: Sequence[str]) -> list[str]:
        return [*filter(None, ("".join(_LETTERS.findall(word.casefold())) for word in words))]

    return spelled(utterance.value.split()) == spelled([w.value for w in utterance.children[tier]])


def _are_two_speakers(one: _Speech, other: _Speech) -> bool:
    """Tell two speakers from a text and its translation.

    Speakers have tiers that are named alike, or take turns, as a translation does not.
    """
    first, second = one.utterances, other.utterances
    speakers = {first.speaker, second.speaker}
    languages = {tier.element.get("lang_ref") for tier in (one.tier, other.tier)} - {None}
    if len(languages) > 1 or first is second:
        return False
    if len(speakers - {""}) < 2:  # then only their names can say that both are speech
        return first.role == second.role == "text" and _overlap(first, second) < 0.5
    return first.kind == second.kind or _overlap(first, second) < 0.5


def _overlap(first: Tier, second: Tier) -> float:
    """Return the share of the shorter tier's time that the other covers too."""
    spans = [[(a.start, a.end) for a in tier.annotations] for tier in (first, second)]
    shared, reached = 0.0, 0.0
    for start, end in sorted(spans[0] + spans[1]):
        shared += max(min(end, reached) - start, 0)
        reached = max(reached, end)
    return shared / max(min(sum(end - start for start, end in each) for each in spans), 1)


def write_elan(text: str, source: str, tag: TagDocument, tier: str = "", tags: str = "") -> str:
    """Add a tier of tags under each tier of words, and first a tier of words where none is."""
    root = strict_tree(text, source)
    document, *others = _documents(root, source)
    if others:
        raise InputError(f"{source} is several ELAN files in one: tag each by itself")
    keys = ("tier_id", "linguistic_type_id", "annotation_id")
    name = name_beside({each.get(key, "") for each in document.iter() for key in keys})
    groups = defaultdict(list)
    for word, label in labelled(_walk(document, source, tier, tags), source, tag):
        groups[word.place.annotation.tier, word.place.is_word].append((word, label))
    new = _NewTiers(name)
    speakers = [parent.speaker for parent, _ in groups]
    for (parent, is_word), pairs in groups.items():
        is_by_speaker = all(speakers) and len({*speakers}) == len(speakers)
        suffix = f"@{parent.speaker if is_by_speaker else parent.id}" * (len(groups) > 1)
        above, parents = parent.id, [word.place.annotation.id for word, _ in pairs]
        if not is_word:
            forms = [word.form for word, _ in pairs]
            above, parents = new.add(_SUBDIVISION, suffix, parent, above, parents, forms)
        new.add(_ASSOCIATION, suffix, parent, above, parents, [label for _, label in pairs])
    additions, before = Additions(text, root), ["tier"]
    declared = {each.get("stereotype") for each in document.iterfind("constraint")}
    # The schema fixes the order of these elements.
    for kinds, lines in (
        ([], new.lines),
        (["linguistic_type"], new.types()),
        (["locale", "language", "constraint"], new.constraints(declared)),
    ):
        before += kinds
        additions.after([each for each in document if each.tag in before][-1], lines)
    return additions.text()


class _NewTiers:
    """The lines of the tiers to add. Their annotations' ids are none that ELAN would give out."""

    def __init__(self, name: str) -> None:
        self.lines = list[str]()
        self._names = {_ASSOCIATION: name, _SUBDIVISION: f"{name}-words"}
        self._ids = (f"{name}_{number}" for number in count(1))
        self._stereotypes = set[str]()

    def add(
        self,
        stereotype: str,
        suffix: str,
        speech: Tier,
        above: str,
        parents: Sequence[str],
        values: Sequence[str],
    ) -> tuple[str, list[str]]:
        """Add a tier with a value for each parent's id, and return its id and those of its own."""
        self._stereotypes.add(stereotype)
        attributes = {
            "ANNOTATOR": MACHINE,
            "LINGUISTIC_TYPE_REF": self._names[stereotype],
            "PARENT_REF": above,
            "PARTICIPANT": speech.element.get("participant", ""),
            "TIER_ID": self._names[stereotype] + suffix,
        }
        self.lines.append(xml_element("TIER", attributes).removesuffix("/>") + ">")
        ids, last = [], dict[str, str]()
        for parent, value, id_ in zip(parents, values, self._ids, strict=False):
            links = {"ANNOTATION_REF": parent, "PREVIOUS_ANNOTATION": last.get(parent, "")}
            content = xml_element("ANNOTATION_VALUE", {}, escaped(value))
            content = xml_element("REF_ANNOTATION", {"ANNOTATION_ID": id_, **links}, content)
            self.lines.append("    " + xml_element("ANNOTATION", {}, content))
            last[parent] = id_
            ids.append(id_)
        self.lines.append("</TIER>")
        return attributes["TIER_ID"], ids

    def types(self) -> Iterator[str]:
        for stereotype in sorted(self._stereotypes):
            given = {"CONSTRAINTS": stereotype, "LINGUISTIC_TYPE_ID": self._names[stereotype]}
            yield xml_element("LINGUISTIC_TYPE", {**given, "TIME_ALIGNABLE": "false"})

    def constraints(self, declared: set[str | None]) -> Iterator[str]:
        for stereotype in sorted(self._stereotypes - declared):
            yield xml_element("CONSTRAINT", {"DESCRIPTION": stereotype, "STEREOTYPE": stereotype})
