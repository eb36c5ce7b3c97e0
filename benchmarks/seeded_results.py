"""Digests of seeded results for each family of model, to show that a change alters none.

A fit has three: of its results, of what it does with new text, and of its manifest and checkpoint.
`make digests` writes them to seeded_results.txt, where `git diff` shows any change. They depend on
the processor and the libraries, so on another machine write them before the change too.

Set PYTHONHASHSEED: NumPyro's ELBO adds its terms in the order of a set, which moves the last bit.
"""

import hashlib
import io
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC

import ppl_pos
from ppl_pos.alignment import Aligner
from ppl_pos.grammar import Parser
from ppl_pos.inference import TypeGibbs
from ppl_pos.models import dp_hmm
from ppl_pos.segmentation import Segmenter

TAGS = 8
DICTIONARY = {"the": "DET", "object": "NOUN", "is": ["VERB", "AUX"]}
ON_TEXT: dict[str, dict[str, Any]] = {
    "default": {"sweeps": 44},
    "default, dictionary": {"dictionary": DICTIONARY},
    "type": {"model": "pyp-1hmm-lm"},
    "type, unannealed": {"model": "pyp-1hmm", "init": "brown", "anneal": False, "order": 2},
    "token": {"model": "pyp-hmm"},
    "type-then-token": {"model": "dp-hmm", "kernel": "type-then-token"},
    "dirichlet": {"model": "dirichlet-hmm"},
    "approximate": {"model": "dp-1hmm", "approximate": True, "init": "anchor", "hull": "cca"},
    "a user's program": {"model": "models/word_features.py", "init": "merging"},
    "a user's kernel": {"model": "dp-1hmm", "kernel": "inference/best_of_starts.py"},
    "pyro": {"backend": "pyro"},
    "a user's Pyro program": {"model": "models/rising_discounts.py", "kernel": "token"},
    "lbfgs": {"model": "feature-hmm", "dictionary": DICTIONARY},
    "em": {"model": "models/suffix_features.py", "kernel": "em", "sweeps": 2, "init": "brown"},
    "svi": {"model": "feature-hmm", "kernel": "svi"},
    "nuts": {"model": "feature-hmm", "kernel": "nuts", "sweeps": 2, "chains": 1},
    "lbfgs under Pyro": {"model": "feature-hmm", "backend": "pyro"},
    "neural": {"model": "neural-hmm", "init": "random"},
    "baum-welch": {"model": "baum-welch", "init": "exchange"},
    "anchor": {"model": "anchor", "sweeps": None, "anchors": ["The", "of"]},
    "anchor-features": {"model": "anchor-features", "hull": "random"},
    "brown": {"model": "brown", "sweeps": None},
    "exchange": {"model": "exchange", "sweeps": None, "chains": 3},
    "ngram-hmm": {"model": "ngram-hmm", "dictionary": DICTIONARY},
}
ON_COUNTS = ("anchor", "brown", "exchange", "ngram-hmm")


def digest(*parts: Any) -> str:
    content = (part.tobytes() if isinstance(part, np.ndarray) else repr(part) for part in parts)
    return hashlib.sha256(repr(list(content)).encode()).hexdigest()[:12]


def contents(paths: Iterable[Path]) -> Iterator[Any]:
    """Yield what the files hold. An archive's bytes have its date, so its arrays are read."""
    for path in sorted(paths):
        yield path.name
        if path.suffix == ".npz":
            yield from (part for item in sorted(np.load(path).items()) for part in item)
        elif path.suffix == ".nc":
            with xr.open_datatree(path, engine="h5netcdf") as tree:
                for node in tree.subtree:
                    for name, values in node.variables.items():
                        yield node.path, name, values.dims, values.to_numpy().tolist()
        else:
            yield path.read_bytes()


def rows(conllu: str) -> str:
    return "".join(line for line in conllu.splitlines(keepends=True) if not line.startswith("#"))


def fit_and_use(text: Any, new: list[list[str]], folder: Path, **options: Any) -> str:
    ppl_pos.fit(text, TAGS, out=folder, progress=False, **{"sweeps": 6, "seed": 3, **options})
    return digests_of_run(folder, new)


def digests_of_run(folder: Path, new: list[list[str]]) -> str:
    run = ppl_pos.load(folder)
    run.export(folder / "paths.txt", format="paths")
    tagged = rows(run.tag_conllu(new))
    uses = tagged, run.tag(new, viterbi=True), run.log_predictive(new), run.confidence
    records = {folder / "manifest.json", *folder.glob("checkpoint/*")}
    found = digest(*contents({*folder.glob("*.*")} - records), run.verdict)
    return f"{found} {digest(*uses, run.words().to_csv())} {digest(*contents(records))}"


def results(folder: Path) -> Iterator[tuple[str, str]]:
    demo = ppl_pos.fit("demo", 2, model="brown", case="keep", progress=False).corpus
    sentences = demo.decode(demo.words)
    text, new = sentences[:300], sentences[300:330]
    for name, options in ON_TEXT.items():
        yield name, fit_and_use(text, new, folder / name, **options)
    yield "extended", fit_and_use(text, new, folder / "default", sweeps=50, resume=True)
    large = text * (625_000 // sum(map(len, text)) + 1)
    yield "short schedule", fit_and_use(large, new, folder / "large", sweeps=None, chains=1)

    mcmc = MCMC(TypeGibbs(dp_hmm), num_warmup=3, num_samples=3, progress_bar=False)
    mcmc.run(jax.random.key(0), ppl_pos.Corpus.from_sentences(text), TAGS)
    ppl_pos.from_mcmc(mcmc).save(folder / "mcmc")
    yield "from_mcmc", digests_of_run(folder / "mcmc", new)

    ppl_pos.count_ngrams(text, counts := folder / "counts", cutoff=2, progress=False)
    yield "counts", digest(*contents(counts.rglob("*.*")))
    for model in ON_COUNTS:
        yield f"{model} on counts", fit_and_use(counts, new, folder / f"{model}-c", model=model)
    run = ppl_pos.load(folder / "type")
    for name, source in (("text", text), ("counts", counts)):
        started = fit_and_use(source, new, folder / f"from-{name}", model="exchange", init=run)
        yield f"from a run, on {name}", started

    runs = {name: folder / name for name in ("token", "brown", "exchange", "anchor")}
    yield "compare", digest(ppl_pos.compare(runs).table.to_csv())
    yield "compare, refit", digest(ppl_pos.compare(runs, refit=True).table.to_csv())
    mixed = ppl_pos.compare({"counts": folder / "brown-c", "text": folder / "type"}, new)
    yield "compare, held out", digest(repr(mixed))
    yield "predictive check", digest(run.predictive_check(2).to_dict())

    lines = [" ".join(words[:6]) for words in text[:100]]
    bitext = [f"{line} ||| {line[::-1]}" for line in lines]
    segmenter = Segmenter.fit(lines, sweeps=5)
    yield "segment", digest(dict(segmenter.settings), segmenter.segment(lines))
    aligner = Aligner.fit(bitext, sweeps=2)
    yield "align", digest(dict(aligner.settings), aligner.align(bitext))
    parser = Parser.fit(text, classes=run, nouns="0|1", sweeps=5)
    trees = parser.parse(io.StringIO("\n".join(lines)), classes=run)
    yield "parse", digest(dict(parser.settings), rows(trees))


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name, found in results(Path(folder)):
            print(f"{name:<26}{found}", flush=True)


if __name__ == "__main__":
    main()
