"""Unsupervised part-of-speech induction, written as probabilistic programs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ppl_pos.analysis.ranking import Comparison
    from ppl_pos.corpus.corpus import Corpus
    from ppl_pos.corpus.ngrams.counting import count_ngrams
    from ppl_pos.corpus.text import Text, read
    from ppl_pos.errors import InputError, UnsupportedProgramError
    from ppl_pos.fitting.comparing import compare
    from ppl_pos.fitting.fit import fit
    from ppl_pos.fitting.from_mcmc import from_mcmc
    from ppl_pos.fitting.grid.running import grid
    from ppl_pos.runs.run import Run, load

__all__ = [
    "Comparison",
    "Corpus",
    "InputError",
    "Run",
    "Text",
    "UnsupportedProgramError",
    "compare",
    "count_ngrams",
    "fit",
    "from_mcmc",
    "grid",
    "load",
    "read",
]

# Imported on first use, so that the command line starts without JAX.
_MODULES = {
    "Comparison": "analysis.ranking",
    "Corpus": "corpus.corpus",
    "InputError": "errors",
    "Run": "runs.run",
    "Text": "corpus.text",
    "UnsupportedProgramError": "errors",
    "compare": "fitting.comparing",
    "count_ngrams": "corpus.ngrams.counting",
    "fit": "fitting.fit",
    "from_mcmc": "fitting.from_mcmc",
    "grid": "fitting.grid.running",
    "load": "runs.run",
    "read": "corpus.text",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
