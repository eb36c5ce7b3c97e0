"""Unsupervised part-of-speech induction, written as probabilistic programs."""

from typing import TYPE_CHECKING

from ppl_pos.runtime import forking as _forking  # noqa: F401, which must see any fork
from ppl_pos.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from ppl_pos.analysis.ranking import Comparison
    from ppl_pos.corpus.corpus import Corpus
    from ppl_pos.corpus.ngrams.counting import count_ngrams
    from ppl_pos.corpus.text import Text, read
    from ppl_pos.errors import InputError, UnsupportedProgramError
    from ppl_pos.fitting.comparing import compare
    from ppl_pos.fitting.fit import fit
    from ppl_pos.fitting.from_mcmc import from_mcmc
    from ppl_pos.fitting.grid import grid
    from ppl_pos.runs.run import Run, load
    from ppl_pos.runs.tagging.tagger import Tagger, Token, load_tagger

__all__ = [
    "Comparison",
    "Corpus",
    "InputError",
    "Run",
    "Tagger",
    "Text",
    "Token",
    "UnsupportedProgramError",
    "compare",
    "count_ngrams",
    "fit",
    "from_mcmc",
    "grid",
    "load",
    "load_tagger",
    "read",
]

_MODULES = {
    "Comparison": "analysis.ranking",
    "Corpus": "corpus.corpus",
    "InputError": "errors",
    "Run": "runs.run",
    "Tagger": "runs.tagging.tagger",
    "Text": "corpus.text",
    "Token": "runs.tagging.tagger",
    "UnsupportedProgramError": "errors",
    "compare": "fitting.comparing",
    "count_ngrams": "corpus.ngrams.counting",
    "fit": "fitting.fit",
    "from_mcmc": "fitting.from_mcmc",
    "grid": "fitting.grid",
    "load": "runs.run",
    "load_tagger": "runs.tagging.tagger",
    "read": "corpus.text",
}
__getattr__, __dir__ = on_first_use(__name__, _MODULES)
