"""Which column of CoNLL-U gets the tags."""

import conllu
import pytest

import ppl_pos

ROWS = "1\tthe\t_\tDET\tmine\t_\t_\t_\t_\t_\n2\tdog\t_\t_\t_\t_\t_\t_\t_\tGloss=x\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named") / "run"
    text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
    ppl_pos.fit(text, 2, model="brown", out=folder, progress=False)
    (folder / "classes.tsv").write_text("class\tname\n0\tdet\n1\tcount noun\n")
    return folder


@pytest.mark.filterwarnings("ignore:the text has .POS tags already")
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [("DET", "mine"), ("count_noun", None)]),
        ("--replace-upos", [("det", "mine"), ("count_noun", None)]),
        ("--column xpos", [("DET", "mine"), ("_", "count_noun")]),
        ("--replace-xpos", [("DET", "det"), ("_", "count_noun")]),
    ],
)
def test_tags_go_into_the_chosen_column(flags, expected, folder, ppl, tmp_path):
    (tmp_path / "text").write_text(ROWS)
    (tokens,) = conllu.parse(ppl("tag", folder, "text", *flags.split())[1])
    assert [(token["upos"], token["xpos"]) for token in tokens] == expected
    assert list(tokens[1]["misc"]) == ["Gloss", "Class", "Confidence"]


def test_two_columns_are_refused(folder, ppl):
    assert "one column" in ppl("tag", folder, "demo", "--column", "xpos", "--replace-upos")[0]
