"""Many fits in one process, and fits in its forked children."""

import gc
import multiprocessing
import sys

import pytest
from helpers import SENTENCES, toy_text
from jax.extend.backend import get_backend

import ppl_pos
from ppl_pos import InputError
from ppl_pos.segmentation import Segmenter

pytestmark = pytest.mark.matrix


def fit(text=SENTENCES, **options):
    return ppl_pos.fit(text, 4, sweeps=2, chains=1, progress=False, **options)


def test_fits_of_other_texts_leave_no_compiled_code_behind():
    kept = []
    for seed in range(3):
        fit(toy_text(20 + seed, seed)[0])
        gc.collect()
        kept.append(len(get_backend().live_executables()))
    assert kept[2] <= kept[1]


def in_a_child(what):
    if what == "exchange":
        assert len(set(fit(model=what).classes)) == 4
        return
    if what == "segment":
        assert Segmenter.fit(["a b"]).segment(["a"]) == ["a"]
        return
    with pytest.raises(InputError, match=r"forked after JAX had started.*spawn"):
        fit(model=what)


@pytest.mark.skipif(sys.platform != "linux", reason="others do not fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("what", ["dp-1hmm", "feature-hmm", "segment", "exchange"])
def test_a_forked_child_fits_or_says_what_to_do(what):
    fit(model="dp-1hmm")
    child = multiprocessing.get_context("fork").Process(target=in_a_child, args=(what,))
    child.start()
    child.join(300)
    child.kill()
    assert child.exitcode == 0
