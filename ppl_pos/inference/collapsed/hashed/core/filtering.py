"""The probability of new sentences under a seating, by a particle filter from left to right.

A particle has a value for each new latent entry that a later draw will read. Every particle is
extended by every value of a new entry, and particles merge when what told them apart is no longer
read. So far this is the forward algorithm, and exact. Where particles grow many, the light ones are
thinned out without bias (Fearnhead and Clifford 2003).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.core.rng import uniform
from ppl_pos.inference.collapsed.hashed.core.chain import HashedChain, key_of
from ppl_pos.inference.collapsed.hashed.core.index import scrambled
from ppl_pos.inference.collapsed.hashed.core.orders import (
    SPELLED,
    UNIFORM,
    log_letters,
    peek_given_bases,
)
from ppl_pos.runtime.jit import Records, compiled, entry_point, inlined, wide

PARTICLES = 256  # a particle stays for sure if it has one part in so many of the weight
_FEW = 64  # particles, which are never thinned

STEP = np.dtype(
    [
        ("first_read", "i8"),  # its run of `Filter.reads`
        ("end_read", "i8"),
        ("dying", "i8"),  # the bits of a particle that no later step reads
        # A step weighs the particles by a draw,
        ("draw", "i8"),  # or is NONE
        ("word", "i8"),  # which the draw emits, or NONE
        ("boundary", "i8"),  # an outcome that is known not to come, or NONE
        # or else extends them by an entry:
        ("shift", "i8"),
        ("values", "i8"),
        ("prior", "i8"),  # value v has the weight priors[prior + parent's value * values + v]
        ("parent", "i8"),
    ]
)
READ = np.dtype([("entry", "i8"), ("shift", "i8"), ("mask", "i8")])
PARTICLE = np.dtype([("state", "i8"), ("weight", "f8")])
MEMO = np.dtype([("key", "i8"), ("owner", "i8"), ("probability", "f8")])


class Filter(NamedTuple):
    """The steps of the particle filter over some sentences, and its working space."""

    starts: NDArray[np.int64]  # [sentences + 1] of the steps
    steps: Records  # STEP
    reads: Records  # READ
    priors: NDArray[np.float64]
    is_unseen: NDArray[np.bool_]  # [words]
    word_bases: NDArray[np.float64]  # [words] the probability of each under a uniform base
    # Working space. The last two have a power of 2 as their length:
    particles: Records  # PARTICLE
    slots: NDArray[np.int32]  # twice as many
    memos: Records  # MEMO


@entry_point
def filter_sentences(chain: HashedChain, work: Filter, logs: NDArray[np.float64]) -> None:
    """Fill in the log of an unbiased estimate of each sentence's probability."""
    for memo in work.memos:
        memo.owner = NONE
    for sentence in range(len(logs)):
        count, logs[sentence] = 1, 0.0
        work.particles[0].state, work.particles[0].weight = 0, 1.0
        for number in range(work.starts[sentence], work.starts[sentence + 1]):
            step = work.steps[number]
            if step.draw == NONE:
                if count * step.values > len(work.particles):
                    count = _thin(chain, work.particles[:count])
                count = _extend(chain, work, step, count)
            else:
                logs[sentence] += _weigh(chain, work, number, count)
            if step.dying:
                count = _merge(work, count, ~step.dying)
            if step.word > NONE and count > _FEW:
                count = _thin(chain, work.particles[:count])


@entry_point
def backing_off(chain: HashedChain, draws: NDArray[np.int64]) -> float:
    """Return how many words would come from a uniform base, if these draws were made again."""
    total, routes = 0.0, chain.hashed.routing.routes
    for number in draws:
        draw = chain.draws[number]
        for base in range(2):
            for route in routes[draw.route : routes[draw.route].end]:
                route.base = base
            key = key_of(chain, draw)
            total += (2 * base - 1) * peek_given_bases(chain.hashed, wide(draw.route), key)
    return total


@inlined
def _extend(chain: HashedChain, work: Filter, step: Any, count: int) -> int:
    """Replace each particle by one for each value of a new entry. Returns their number."""
    for old in range(count - 1, -1, -1):
        state, weight = work.particles[old].state, work.particles[old].weight
        _assign(chain, work, step, state)
        first = step.prior + chain.values[step.parent] * step.values
        for value in range(step.values):
            new = work.particles[old * step.values + value]
            new.state, new.weight = state | value << step.shift, weight * work.priors[first + value]
    return count * step.values


@inlined
def _weigh(chain: HashedChain, work: Filter, number: int, count: int) -> float:
    """Multiply each weight by the draw's probability, and normalize. Returns the log of their sum.

    The spelling of a new word can be too unlikely for a float, so it is scaled.
    """
    step, routes, total, log_scale = work.steps[number], chain.hashed.routing.routes, 0.0, 0.0
    draw = chain.draws[step.draw]
    head, is_new = wide(draw.route), step.word > NONE and work.is_unseen[step.word]
    owner = len(routes) + number if is_new else head
    for route in routes[head : routes[head].end]:
        if is_new and route.base_kind == SPELLED:
            _assign(chain, work, step, work.particles[0].state)
            log_scale = log_letters(chain.hashed, route, key_of(chain, draw))
        elif step.word > NONE and route.base_kind == UNIFORM:
            route.base = work.word_bases[step.word]
    for particle in work.particles[:count]:
        _assign(chain, work, step, particle.state)
        key = key_of(chain, draw)
        particle.weight *= _probability(chain, work.memos, head, key, owner, log_scale)
        if step.boundary > NONE:
            key = key & ~routes[head].outcome | step.boundary
            particle.weight /= 1.0 - _probability(chain, work.memos, head, key, owner, log_scale)
        total += particle.weight
    for particle in work.particles[:count]:
        particle.weight = particle.weight / total if total > 0.0 else 1.0 / count
    return log_scale + np.log(total)


@compiled
def _probability(
    chain: HashedChain, memos: Records, head: int, key: int, owner: int, log_scale: float
) -> float:
    """Return the predictive probability of a draw, from the memos if it is there."""
    memo = memos[wide(scrambled(key + owner * 0x1F123BB5)) & (len(memos) - 1)]
    if memo.key != key or memo.owner != owner:
        hashed = chain.hashed
        for route in hashed.routing.routes[head : hashed.routing.routes[head].end]:
            if route.base_kind == SPELLED:
                route.base = np.exp(min(log_letters(hashed, route, key) - log_scale, 600.0))
        memo.key, memo.owner, memo.probability = key, owner, peek_given_bases(hashed, head, key)
    return memo.probability


@inlined
def _assign(chain: HashedChain, work: Filter, step: Any, state: int) -> None:
    """Set the entries that a step reads to a particle's values."""
    for read in work.reads[step.first_read : step.end_read]:
        chain.values[read.entry] = (state >> read.shift) & read.mask


@inlined
def _merge(work: Filter, count: int, living: int) -> int:
    """Add up the particles that agree in the living bits. Returns how many are left."""
    size, kept = 2, 0
    while size < 2 * count:
        size *= 2
    work.slots[:size] = NONE
    for old in range(count):
        state, weight = work.particles[old].state & living, work.particles[old].weight
        slot = wide(scrambled(state)) & (size - 1)
        while work.slots[slot] > NONE and work.particles[work.slots[slot]].state != state:
            slot = (slot + 1) & (size - 1)
        if work.slots[slot] == NONE:
            work.slots[slot] = kept
            work.particles[kept].state, work.particles[kept].weight = state, 0
            kept += 1
        work.particles[work.slots[slot]].weight += weight
    return kept


@compiled
def _thin(chain: HashedChain, particles: Records) -> int:
    """Keep the heavy particles, and a systematic sample of the rest. Returns their number."""
    least, kept = 0.0, 0
    for particle in particles:
        least += particle.weight / PARTICLES
    gap = least * uniform(chain.hashed.franchise.rng)
    for particle in particles:
        weight = particle.weight
        if weight < least:
            gap -= weight
            if gap >= 0.0:
                continue
            gap, weight = gap + least, least
        particles[kept].state, particles[kept].weight = particle.state, weight
        kept += 1
    return kept
