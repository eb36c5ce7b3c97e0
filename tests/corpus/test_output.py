"""What `tag` and `parse` print, as the validator of Universal Dependencies sees it."""

import io
import re

import conllu
import pytest
from udtools import Validator

import ppl_pos
from ppl_pos.grammar import Parser

PROSE = 'The cafe\u0301 (shut) won\'t open.  "Why\nnot?" he asked.\n\nልጁ፡ጠጣ።እናቱ፡ገዛች።\n\n# ...\n'
TEXTS = {
    "prose": PROSE,
    "text": "the cafe\u0301 opens .\n# _ !\n",
    "slash": "the/DT cafe\u0301/NN opens/VBZ\n",
    "columns": "the\tDET\ncafe\u0301\tNOUN\n\nopens\tVERB\n",
    "conllx": "1\tthe\t_\tDET\tDT\t_\t2\tdet\t2\tdet\n2\tdog\t_\tNOUN\tNN\t_\t0\troot\t0\troot\n",
}
ENHANCED = """\
# sent_id = 2
# text = Don't, Sue
1-2	Don't	_	_	_	_	_	_	_	SpaceAfter=No
1	Do	do	AUX	_	_	0	root	0:root	_
2	n't	not	PART	_	_	1	advmod	1:advmod	_
3	,	,	PUNCT	_	_	4	punct	4:punct	_
3.1	do	do	VERB	_	_	_	_	1:conj	CopyOf=1
4	Sue	Sue	PROPN	_	_	1	conj	3.1:nsubj	_

"""


pytestmark = pytest.mark.filterwarnings("ignore:.* tags that the parser did not train on")


def faults(printed):
    messages = io.StringIO()
    Validator(lang="ud", level=2, output=messages).validate_file_handle(io.StringIO(printed))
    return set(re.findall(r"\[L\d \w+ ([\w-]+)\]", messages.getvalue()))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named") / "run"
    ppl_pos.fit(io.StringIO(PROSE), 2, model="brown", format="prose", out=folder, progress=False)
    (folder / "classes.tsv").write_text("class\tname\n0\tNOUN\n1\tVERB\n")
    return ppl_pos.load(folder)


@pytest.fixture(scope="module")
def parser(run):
    return Parser.fit([["he", "asked"], ["The", "shut", "open"]], classes=run, sweeps=1)


@pytest.mark.parametrize("format", TEXTS)
@pytest.mark.filterwarnings("ignore:the text has UPOS")
def test_only_empty_columns_fail_validation(run, parser, format):
    def files():
        return [io.StringIO(TEXTS[format]) for _ in range(2)]

    tagged = run.tag_conllu(files(), format=format)
    parsed = parser.parse(files(), format=format, classes=run)
    assert faults(tagged) <= {"invalid-head", "unknown-head"}
    assert faults(parsed) == (set() if format in ("columns", "conllx") else {"unknown-upos"})
    assert "PHead" not in parsed
    # Without heads the validator reads no further, so `parse` fills them in.
    assert faults(parser.parse(io.StringIO(tagged), classes=run)) == set()


def test_the_text_has_the_spacing_of_the_prose(run):
    sentences = conllu.parse(run.tag_conllu(io.StringIO(PROSE), format="prose"))
    assert [sentence.metadata["text"] for sentence in sentences] == [
        "The café (shut) won't open.",
        '"Why not?" he asked.',
        "ልጁ ጠጣ።",
        "እናቱ ገዛች።",
        "# ...",
    ]


def test_a_treebank_keeps_its_comments_and_ranges_but_not_its_graphs(run, parser):
    bare = ENHANCED.split("\n", 2)[2]
    parsed = parser.parse([io.StringIO(text) for text in (bare, bare, ENHANCED)], classes=run)
    assert faults(ENHANCED) == faults(parsed) == set()
    for id_, sentence in zip("132", conllu.parse(parsed), strict=True):
        assert sentence.metadata == {"sent_id": id_, "text": "Don't, Sue"}
        assert [(token["form"], token["deps"]) for token in sentence] == [
            (form, None) for form in ("Don't", "Do", "n't", ",", "Sue")
        ]


def test_a_saved_run_keeps_the_spelling_of_its_text(run):
    assert "cafe\u0301\t" in run._exported("mkcls")[""]
