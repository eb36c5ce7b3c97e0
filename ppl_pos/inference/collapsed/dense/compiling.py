"""Compiling part of the sampler on a second core, while a first fit compiles the rest."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.core.table_counts import resample_table_counts
from ppl_pos.inference.collapsed.dense.sampler import DenseSampler
from ppl_pos.inference.collapsed.hyperparameters import PlainPriors, resample_tables
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.seating import empty_seating, log_likelihood
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.runtime.jit import awaits_caching
from ppl_pos.runtime.stopping import on_stop
from ppl_pos.runtime.threads import cores


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Compile part of the sampler in a second process, if it is not in Numba's cache yet.

    Numba compiles one function at a time in a process. Nothing waits for the second one: the fit
    finds its work in the cache, or else does it too.
    """
    if cores() < 2 or not sys.executable or not awaits_caching(resample_table_counts):
        yield
        return
    path = os.pathsep.join(filter(None, sys.path))
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=quiet,
        stdout=quiet,
        stderr=quiet,
        env=os.environ | {"PYTHONPATH": path},
    ) as helper:
        try:
            with on_stop(helper.kill):
                yield
        finally:
            helper.kill()


def compile_all_but_the_sweep() -> None:
    """Call the core's other entry points on a tiny text, in the order in which a fit needs them."""
    structure = Structure(Corpus.from_sentences([["a", "b"]]), 2, (), None).as_hmm()
    sampler, hyperparameters = (
        DenseSampler(structure, KernelConfig(True)),
        np.tile([0.5, 1], (structure.num_hyper_groups, 1)),
    )
    seating = empty_seating(sampler.layout)
    sampler.start(seating, np.arange(2), hyperparameters, seed=0)
    log_likelihood(sampler.layout, seating, hyperparameters)
    chain = sampler.chain(seating, hyperparameters, seed=0)
    resample_tables(
        sampler.layout, chain.franchise, PlainPriors.none(len(hyperparameters)), rounds=1
    )
    sampler.reseat(chain)


if __name__ == "__main__":
    compile_all_but_the_sweep()
