"""A language in which some words are both nouns and verbs, and someone who knows its tags."""

import csv

import numpy as np

from ppl_pos.annotation import Annotator

AMBIGUOUS = ["watches", "calls"]
WORDS = {
    "DET": ["the", "a", "this"],
    "ADJ": ["joyful", "careful", "useful", "playful", "hopeful", "naïveful"],
    "NOUN": ["cats", "dogs", "birds", "rats", "cows", "hens", "cafés", *AMBIGUOUS],
    "VERB": ["chased", "liked", "pushed", "kicked", *AMBIGUOUS],
    "PUNCT": [".", "!"],
}
ENDINGS = {"ADJ": "ful", "NOUN": "s", "VERB": "ed"}


def sentences_and_tags(count, seed):
    """A tenth of the open classes' tokens are words that are made up on the spot."""
    rng = np.random.default_rng(seed)

    def phrase():
        return ["DET", "ADJ", "NOUN"] if rng.random() < 0.5 else ["DET", "NOUN"]

    def word(tag):
        if tag in ENDINGS and rng.random() < 0.1:
            return "".join(rng.choice(list("bgimnoprtz"), 5)) + ENDINGS[tag]
        return str(rng.choice(WORDS[tag]))

    tags = [[*phrase(), "VERB", *phrase(), "PUNCT"] for _ in range(count)]
    return [list(map(word, own)) for own in tags], tags


TEXT, TAGS = sentences_and_tags(120, 0)


def true_tag(sentence, token):
    return TAGS[int(sentence) - 1][int(token) - 1]


def annotator_of(folder, **options):
    return Annotator(folder, progress=False, **options)


def answered(folder, *batches):
    annotator = annotator_of(folder)
    for count in batches:
        for question in annotator.ask(count):
            annotator.answer(*question[:2], true_tag(*question[:2]))
    annotator.learn()
    return annotator


def rows_of(folder, name="labels.tsv"):
    with (folder / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def answers_of(folder, name="labels.tsv"):
    rows = rows_of(folder, name)
    return {(int(row["sentence"]), int(row["token"])): row["tag"] for row in rows if row["tag"]}
