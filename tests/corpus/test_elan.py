"""Reading ELAN files, and adding tiers to them, which pympi must then find."""

import io
from itertools import count

import pytest
from fieldwork_files import sample, shown, tagged_copy
from pympi import Eaf

from ppl_pos import InputError
from ppl_pos.corpus.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")

SENTENCES = [
    "na kelo fou suwan ti pasu",
    "na hani fou suwan na hani",
    "ti pasu lakan",
    "na tamu gei lakan",
]
TAGGED = [
    "na/det kelo/n fou/adj suwan/v ti/det pasu/n",
    "na/det hani/n fou/adj suwan/v na/det hani/n",
    "ti/det pasu/n lakan/v",
    "na/det tamu/n gei/adj lakan/v",
]
STEREOTYPES = ("Time_Subdivision", "Included_In", "Symbolic_Subdivision", "Symbolic_Association")


class File:
    """Builds an .eaf whose slots and annotations are stored last to first, as the schema allows."""

    def __init__(self):
        self.slots, self.tiers, self.spans, self.ids = [], [], {}, count(1)

    def slot(self, time):
        value = "" if time is None else f' TIME_VALUE="{time}"'
        self.slots.append(f'<TIME_SLOT TIME_SLOT_ID="ts{len(self.slots)}"{value}/>')
        return f"ts{len(self.slots) - 1}"

    def root(self, name, values, speaker=""):
        """values: by their starts. Each lasts 900 ms."""
        rows = [(f"a{next(self.ids)}", t, self.slot(t), self.slot(t + 900)) for t in values]
        self.spans[name] = rows
        lines = [self.timed(id_, a, b, values[time]) for id_, time, a, b in rows]
        return self.tier(name, "default-lt", f'PARTICIPANT="{speaker}"' * bool(speaker), lines)

    def child(self, name, parent, values, stereotype="Symbolic_Association"):
        """values: one for each of the parent's annotations, with its parts between bars."""
        lines, self.spans[name] = [], []
        for (above, time, start, end), value in zip(self.spans[parent], values, strict=True):
            parts, previous = value.split("|") if value else [], ""
            for index, part in enumerate(parts):
                id_ = f"a{next(self.ids)}"
                if stereotype == "Time_Subdivision":
                    stop = end if index == len(parts) - 1 else self.slot(None)
                    lines.append(self.timed(id_, start, stop, part))
                    start = stop
                elif stereotype == "Included_In":
                    slots = (self.slot(time + 100 * index + late) for late in (10, 90))
                    lines.append(self.timed(id_, *slots, part))
                else:
                    links = f'ANNOTATION_ID="{id_}" ANNOTATION_REF="{above}"{previous}'
                    lines.append(self.annotation("REF_ANNOTATION", links, part))
                    previous = f' PREVIOUS_ANNOTATION="{id_}"'
                self.spans[name].append((id_, None, None, None))
        return self.tier(name, stereotype, f'PARENT_REF="{parent}"', lines)

    def timed(self, id_, start, end, value):
        links = f'ANNOTATION_ID="{id_}" TIME_SLOT_REF1="{start}" TIME_SLOT_REF2="{end}"'
        return self.annotation("ALIGNABLE_ANNOTATION", links, value)

    def annotation(self, kind, links, value):
        content = f"<ANNOTATION_VALUE>{value}</ANNOTATION_VALUE>"
        return f"<ANNOTATION><{kind} {links}>{content}</{kind}></ANNOTATION>\n"

    def tier(self, name, type_, more, lines):
        start = f"<TIER TIER_ID='{name}' LINGUISTIC_TYPE_REF=\"{type_}\"\n  {more}>\n"
        self.tiers.insert(0, f"{start}{''.join(reversed(lines))}</TIER>\n")
        return self

    @property
    def text(self):
        types = (
            f'<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="{s}" CONSTRAINTS="{s}"/>' for s in STEREOTYPES
        )
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n<!-- <TIER> & a comment -->\n'
            '<ANNOTATION_DOCUMENT AUTHOR="a > b" DATE="2020-01-01T00:00:00Z" VERSION="2.8"\n'
            ' xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'
            ' xsi:noNamespaceSchemaLocation="EAFv2.8.xsd">\n'
            f"<HEADER/><TIME_ORDER>{''.join(reversed(self.slots))}</TIME_ORDER>\n"
            f'{"".join(self.tiers)}<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="default-lt"/>\n'
            f'{"".join(types)}<LOCALE LANGUAGE_CODE="en"/>\n</ANNOTATION_DOCUMENT>\n'
        )


def dialogue():
    """The second of A's utterances has not been parted into words yet."""
    return (
        File()
        .root("ref@A", {0: "story.001", 2000: "story.003"}, "Ana")
        .child("tx@A", "ref@A", ["Na tamuke lakan.", "Ti pasu, gei kelo."])
        .child("ft@A", "ref@A", ["The herons sleep.", "A dog, an old fish."])
        .child("wd@A", "tx@A", ["Na|tamuke|lakan.", ""], "Symbolic_Subdivision")
        .child("mb@A", "wd@A", ["na", "tamu|-ke", "lakan"], "Symbolic_Subdivision")
        .child("ge@A", "mb@A", ["the", "heron", "-PL", "sleep"])
        .child("ps@A", "mb@A", ["det", "n", "sfx", "***"])
        .root("ref@B", {1000: "story.002"}, "Bo")
        .child("tx@B", "ref@B", ["Hani suwan?"])
        .child("ft@B", "ref@B", ["Does the child see?"])
    )


DIALOGUE = ["Na/det tamuke/n lakan .", "Hani suwan ?", "Ti pasu , gei kelo ."]


@pytest.mark.parametrize(
    "format",
    [None, "xml", "xml:annotation_value@utterance", "elan:utterance", "elan:utterance-type"],
)
def test_a_translation_is_not_text(format):
    assert shown(sample("elan-translation.eaf"), format) == SENTENCES


@pytest.mark.parametrize(
    "format",
    [None, "xml:annotation_value@word", "elan:word", "elan:word:pos", "elan:utterance:pos"],
)
def test_words_have_their_tags_and_sentences(format):
    assert shown(sample("elan-words-pos.eaf"), format) == TAGGED


@pytest.mark.parametrize("stereotype", STEREOTYPES[:3])
@pytest.mark.parametrize("name", ["words", "sanat"])
def test_each_kind_of_subdivision_gives_words_in_order(stereotype, name):
    file = File().root("Kelo", dict(zip(range(0, 4000, 1000), SENTENCES, strict=True)))
    file.child(name, "Kelo", [s.replace(" ", "|") for s in SENTENCES], stereotype)
    file.child("POS", name, [token.partition("/")[2] for token in " ".join(TAGGED).split()])
    file.child("käännös", "Kelo", ["koira|nukkuu"] * 4, stereotype)
    assert shown(file.text) == TAGGED


def test_speakers_are_read_in_the_order_of_time():
    text = dialogue().text
    assert shown(text) == DIALOGUE
    assert shown(text, "elan:tx") == ["Na tamuke lakan .", *DIALOGUE[1:]]
    assert shown(text, "elan:tx@B,wd@A") == DIALOGUE
    assert shown(text, "xml:annotation_value@Bo") == ["Hani suwan ?"]
    assert shown(text, "elan:mb:ps") == ["na/det tamu/n -ke/sfx lakan"]


def test_translations_and_glosses_are_kept_beside_the_words():
    lines = read(io.StringIO(dialogue().text)).conllu.split("\n")
    assert lines[:2] == ["# speaker = Ana", "# translation = The herons sleep."]
    assert lines[3] == "2\ttamuke\t_\t_\tn\t_\t_\t_\t_\tGloss=heron-PL"


def test_the_names_of_a_file_that_came_from_flex():
    file = (
        File()
        .root("interlinear-text-title-en", {0: "The old heron"})
        .root("A_phrase-segnum-en", {0: "1", 1000: "2"})
        .child("A_phrase-txt-ps", "A_phrase-segnum-en", ["na tamu", "ti pasu"])
        .child("A_phrase-gls-en", "A_phrase-segnum-en", ["the heron", "a dog"])
        .child("A_word-txt-ps", "A_phrase-segnum-en", ["na|tamu", ""], "Symbolic_Subdivision")
        .child("A_word-gls-en", "A_word-txt-ps", ["the", "heron"])
        .child("A_word-pos-en", "A_word-txt-ps", ["det", "n"])
    )
    assert shown(file.text) == ["na/det tamu/n", "ti pasu"]


def test_speakers_under_one_root_are_all_read():
    file = File().root("interlinear-text-title-en", {0: "Herons", 1000: "Dogs", 2000: "Fish"})
    for speaker, values in {
        "A": ["", "ti pasu", ""],
        "B": ["na tamu", "", ""],
        "C": ["", "", "gei kelo"],
    }.items():
        file.child(f"{speaker}_phrase-txt-qaa", "interlinear-text-title-en", values, "Included_In")
    file.child("A_word-txt-qaa", "A_phrase-txt-qaa", ["ti|pasu"], "Symbolic_Subdivision")
    file.child("B_word-txt-qaa", "B_phrase-txt-qaa", ["na|tamu"], "Symbolic_Subdivision")
    file.child("B_word-pos-en", "B_word-txt-qaa", ["det", "n"])
    assert shown(file.text) == ["na/det tamu/n", "ti pasu", "gei kelo"]


def test_neither_ids_with_spaces_nor_translated_words_are_text():
    file = File().root("ref", {0: "The heron 001", 1000: "The heron 002"})
    file.child("tx", "ref", ["na tamu", "ti pasu"])
    file.child("English words", "tx", ["the|heron", "a|dog"], "Symbolic_Subdivision")
    assert shown(file.text) == ["na tamu", "ti pasu"]


def test_a_named_tier_may_have_all_tags_of_an_utterance():
    file = File().root("tx", {0: "na tamu", 1000: "ti pasu"}).child("c", "tx", ["det n", "n"])
    with pytest.warns(UserWarning, match="1 utterances without one tag a word"):
        assert shown(file.text, "elan:tx:c") == ["na/det tamu/n", "ti pasu"]


def test_tiers_of_any_name_are_speakers_if_they_take_turns():
    file = File().root("eka", {1000: "na tamu"}, "Ana").root("toka", {0: "ti pasu"}, "Bo")
    assert shown(file.root("notes", {0: "a dog barks"}).text) == ["ti pasu", "na tamu"]
    unnamed = File().root("utterance 1", {1000: "na tamu"}).root("utterance 2", {0: "ti pasu"})
    assert shown(unnamed.text) == ["ti pasu", "na tamu"]


@pytest.mark.parametrize(
    "file",
    [
        File().root("Kelo", {0: "na tamu"}).root("Suomi", {0: "se haikara"}),
        File().root("Kelo", {0: "na tamu"}, "Ana").root("Suomi", {0: "se haikara"}, "Bo"),
        File().root("text", {5000: "se haikara"}).root("Kelo", {0: "na tamu"}),
        File().root("ref", {0: "1"}).child("Kelo", "ref", ["na tamu"]).child("x", "ref", ["a b"]),
        File().root("Kelo", {0: "na tamu"}).child("transcription", "Kelo", ["se haikara"]),
    ],
)
def test_a_doubt_is_an_error_that_lists_the_tiers(file):
    with pytest.raises(InputError, match=r"the tiers .*Kelo \('na tamu'\).* elan:TIER"):
        shown(file.text)
    assert shown(file.text, "elan:Kelo") == ["na tamu"]


@pytest.mark.parametrize(
    ("old", "new", "format", "cause"),
    [
        ("", "", "elan:text", r"no tier 'text', but has the tiers utterance \("),
        ("", "", "elan:word:english", "no tags on english"),
        ('REF="w0_1"', 'REF="w9"', None, "p0_1 on the tier pos that refers to 'w9'"),
        ('REF1="t1"', 'REF1="t99"', None, "refers to 't99'"),
        ('VALUE="1000"', 'VALUE="soon"', None, "the time 'soon'"),
        ('TIER_ID="utterance"', 'TIER_ID="utterance" PARENT_REF="pos"', None, "circle"),
        ('TIER_ID="pos"', 'TIER_ID="word"', None, "two tiers named 'word'"),
        ("</ANNOTATION_DOCUMENT>", "", None, "cut-off XML"),
        ("ANNOTATION_DOCUMENT", "A", "elan", "not from ELAN"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*without one tag a word")
def test_a_fault_is_named(old, new, format, cause):
    text = sample("elan-words-pos.eaf").replace("the old dog runs", "old").replace("a fish h", "h")
    with pytest.raises(InputError, match=cause):
        shown(text.replace(old, new), format)


def opened_by_pympi(text, folder):
    (folder / "copy.eaf").write_text(text, "utf-8")
    return Eaf(str(folder / "copy.eaf"))


def pairs_on(eaf, tier):
    """Each value, after that of the annotation that it refers to."""
    above = eaf.tiers[eaf.get_parameters_for_tier(tier)["PARENT_REF"]]
    values = {id_: a[2] for id_, a in above[0].items()} | {id_: a[1] for id_, a in above[1].items()}
    return [(values[parent], value) for parent, value, *_ in eaf.tiers[tier][1].values()]


def test_a_copy_has_tags_on_the_words_that_were_there_and_on_new_ones(tmp_path):
    copy = tagged_copy(dialogue().text, label=lambda word: f"<{word}&")
    eaf = opened_by_pympi(copy, tmp_path)
    assert pairs_on(eaf, "ppl-pos@wd@A") == [
        ("Na", "<Na&"),
        ("tamuke", "<tamuke&"),
        ("lakan.", "<lakan&"),
    ]
    assert pairs_on(eaf, "ppl-pos-words@tx@B") == [
        ("Hani suwan?", w) for w in ("Hani", "suwan", "?")
    ]
    assert pairs_on(eaf, "ppl-pos@tx@A") == [(w, f"<{w}&") for w in DIALOGUE[2].split()]
    parts = eaf.tiers["ppl-pos-words@tx@B"][1]
    assert [previous for _, _, previous, _ in parts.values()] == [None, *list(parts)[:-1]]
    assert eaf.get_parameters_for_tier("ppl-pos@tx@B")["ANNOTATOR"] == "ppl-pos"
    assert eaf.linguistic_types["ppl-pos"]["CONSTRAINTS"] == "Symbolic_Association"
    assert eaf.linguistic_types["ppl-pos-words"]["CONSTRAINTS"] == "Symbolic_Subdivision"
    assert [sentence.count("/<") for sentence in shown(copy, "elan::ppl-pos")] == [3, 3, 6]
    assert copy.index("<LOCALE") < copy.index("<CONSTRAINT ") and len(eaf.constraints) == 2


@pytest.mark.parametrize("name", ["elan-translation.eaf", "elan-words-pos.eaf"])
def test_a_second_tagging_keeps_the_first_and_either_can_be_named(name):
    copy = tagged_copy(tagged_copy(sample(name)), label=str.title)
    assert shown(copy, "elan::ppl-pos")[2] == "ti/TI pasu/PASU lakan/LAKAN"
    assert shown(copy, "elan::ppl-pos-2")[2] == "ti/Ti pasu/Pasu lakan/Lakan"
    ids = [part.partition('"')[0] for part in copy.split('ANNOTATION_ID="')[1:]]
    assert len(set(ids)) == len(ids)
