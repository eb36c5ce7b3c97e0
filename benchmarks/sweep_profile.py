"""Where the time of a settled `pyp-1hmm-lm` sweep goes. Usage: sweep_profile.py CORPUS TAGS."""

import sys
import timeit
from collections.abc import Callable
from functools import partial

import numba
import numpy as np
from numpy.typing import NDArray

import ppl_pos
from ppl_pos.inference.collapsed.core.chain import Blocks, Chain, block_of
from ppl_pos.inference.collapsed.core.moves import _propose, refresh_mirror, resample_blocks
from ppl_pos.inference.collapsed.core.scorer import Scorer
from ppl_pos.inference.collapsed.program import Program
from ppl_pos.inference.collapsed.sampler import Sampler
from ppl_pos.inference.collapsed.schedule import Moves, reseat_waits, words_due
from ppl_pos.inference.collapsed.seating import empty_seating, log_likelihood, update_tallies
from ppl_pos.models import pyp_hmm

BANDS = [(1, 1), (2, 9), (10, 99), (100, 10**9)]


@numba.njit(_nrt=False)
def propose_only(chain: Chain, scorer: Scorer, blocks: Blocks, visits: NDArray) -> None:
    for word in visits:
        _propose(chain, scorer, block_of(blocks, word))


def milliseconds(function: Callable[[], object]) -> float:
    return 1000 * float(np.median(timeit.repeat(function, number=1, repeat=9)))


def main(path: str, num_tags: int) -> None:
    run = ppl_pos.fit(
        path, num_tags, model="pyp-1hmm-lm", chains=1, sweeps=60, case="keep", progress=False
    )
    structure = Program(pyp_hmm, (run.corpus, num_tags), {}).structure
    last = run.posterior["posterior"].to_dataset().isel(chain=0, draw=-1)
    hyperparameters = np.array(
        [
            [last[f"{level.name}_discount"], last[f"{level.name}_concentration"]]
            for level in structure.levels
        ]
    )
    sampler, frequencies = Sampler(structure, Moves(True)), run.corpus.frequencies
    layout = sampler.layout
    seating = empty_seating(layout)
    sampler.start(seating, run.classes, hyperparameters, 0)
    chain, scorer = sampler.chain(seating, hyperparameters, 1), sampler.scorer(layout.words, 0.0)
    refresh_mirror(chain, scorer)
    reseating = milliseconds(partial(sampler.reseat, chain)) / reseat_waits(len(run.classes))[1]

    print(
        "| Words with | Visited | Tokens | Proposal, ms | Whole update, ms |\n|---|---|---|---|---|"
    )
    for low, high in BANDS:
        band = (low <= frequencies) & (frequencies <= high)
        words = np.flatnonzero(band & words_due(100, frequencies))
        arguments = (chain, scorer, layout.words.blocks, words)
        whole = milliseconds(partial(resample_blocks, *arguments, False))
        proposal = milliseconds(partial(propose_only, *arguments))
        span = f"{low} to {min(high, frequencies.max()):,} tokens"
        tokens = frequencies[words].sum()
        print(f"| {span} | {len(words):,} | {tokens:,} | {proposal:.0f} | {whole:.0f} |")
    tallies = milliseconds(partial(update_tallies, layout, seating))
    joint = tallies + milliseconds(partial(log_likelihood, layout, seating, hyperparameters))
    print(f"Reseating: {reseating:.0f} ms a sweep. The log joint: {joint:.0f} ms.")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
