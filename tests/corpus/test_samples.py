"""Files as other tools write them, each read by the rules of its format.

The samples are in an invented language, and their tags are model-labelled.
"""

import io
from pathlib import Path

import pytest

import ppl_pos
from ppl_pos import InputError

FOLDER = Path(__file__).with_name("samples")
PAIRS = [
    [token.split("/") for token in line.split() if not token.startswith(".")]
    for line in (FOLDER / "toy-tagged.txt").read_text().splitlines()[:12]
]
WORDS = [[word for word, _ in pairs] for pairs in PAIRS]
TAGS = [[tag for _, tag in pairs] for pairs in PAIRS]

pytestmark = pytest.mark.filterwarnings("ignore:the text is raw prose")


def read(content, format=None):
    """Takes a sample's name, or what a file holds."""
    if isinstance(content, str) and content in {path.name for path in FOLDER.iterdir()}:
        return ppl_pos.read(FOLDER / content, format=format)
    data = content.encode() if isinstance(content, str) else content
    return ppl_pos.read(io.BytesIO(data), format=format)


def lines(content, format=None):
    return [" ".join(words) for words in read(content, format).sentences]


def sample(name):
    return (FOLDER / name).read_text()


@pytest.mark.parametrize("tab", ["\\t", "\t"])
def test_cldf_lists_are_cut_at_tabs(tab):
    table = sample("cldf-examples.csv").replace("\\t", tab)
    glosses = [[tag.upper() for tag in tags] for tags in TAGS]
    assert read(table) == read(table, "table:Analyzed_Word") == ppl_pos.Text(WORDS, {})
    assert read(table, "cldf:Analyzed_Word:Gloss").gold == {"xpos": glosses}
    assert read(table.replace("Gloss", "Part_Of_Speech")).gold == {"xpos": glosses}


def test_cldf_examples_are_grammatical_and_in_one_language():
    table = (
        "ID,Language_ID,Primary_Text,Grammaticality_Judgement,Text\n"
        "1,toy,na kelo,,A\n2,toy,kelo na,*,A\n3,eng,the dog,,B\n"
    )
    with pytest.raises(InputError, match=r"languages toy, eng: .* table:Primary_Text@toy"):
        read(table)
    assert lines(table, "table:Primary_Text@toy") == ["na kelo"]
    assert lines(table, "table:Primary_Text") == ["na kelo", "the dog"]
    with pytest.raises(InputError, match="no row with the value 'deu'"):
        read(table, "table:Primary_Text@deu")


def test_label_studio_has_its_labels_last():
    assert read("label-studio.conll") == ppl_pos.Text(WORDS[:10], {"xpos": TAGS[:10]})
    partly = "Na -X- _ O\nNew -X- _ B-n\nYork -X- _ I-n\n"
    assert read(partly).gold == {"xpos": [["_", "n", "n"]]}
