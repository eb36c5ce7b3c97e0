"""Scoring held-out sentences under a seating: the steps of the particle filter, and running it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.franchise import NONE
from ppl_pos.inference.collapsed.hashed.core import filtering
from ppl_pos.inference.collapsed.hashed.layout import HashedLayout, HashedWorkspace
from ppl_pos.inference.collapsed.held_out import HeldOut, NoScoreError, entries_of
from ppl_pos.inference.dependence import NOBODY
from ppl_pos.measures.hierarchy import Spelled
from ppl_pos.measures.predictive import unseen_share

_BITS = 62  # of a particle
_ROOM, _MEMOS = 2**19, 2**16  # the least room for particles, and the size of the memo table


class _FilterStep(NamedTuple):
    """One step of the filter: it extends the particles by an entry, or weighs them by a draw."""

    reads: list[int]
    entry: int = NOBODY
    prior: int = 0
    parent: int = NOBODY
    draw: int = NONE
    word: int = NONE
    boundary: int = NONE


class SentenceScorer:
    """Scores the held-out sentences of a program under any seating of its training draws.

    Attributes:
        scored: The collapsed sites that a score has, with the entries that each draw reads.
        read: The layers that a score reads.
        plain: Those of them that have new entries and a plain prior.
    """

    def __init__(self, held: HeldOut, layout: HashedLayout, parents: Callable) -> None:
        """Plan the steps of each sentence. parents: `BoundProgram.parents_of_prior`."""
        self._held, self._parents_of, self._layers = held, parents, held.latent.layers
        ends = np.cumsum([site.count for site, _ in layout.encoding.sites]).tolist()
        self._sites = {
            draws.site: (draws, end - draws.count)
            for (draws, _), end in zip(layout.encoding.sites, ends, strict=True)
        }
        self._layer_of = np.repeat(range(len(self._layers)), [layer.size for layer in self._layers])
        self._most_values = max(layer.num_values for layer in self._layers)
        self.scored, self.plain = dict[str, NDArray](), dict[int, tuple[NDArray, int]]()
        self.read = set[int]()
        self._priors: list[int] = []  # the entries whose priors follow the constant ones
        self._next_prior = self._most_values * (1 + len(self._layers))
        self.spells = any(isinstance(level.base, Spelled) for level in held.words.measure.hierarchy)

        lengths = held.corpus.lengths
        spans = zip(np.cumsum(lengths)[held.is_held], np.flatnonzero(held.is_held), strict=True)
        sentences = [list(self._sentence(range(end - lengths[i], end), int(i))) for end, i in spans]
        self._starts = np.cumsum([0, *map(len, sentences)])
        steps, reads = list[tuple](), list[tuple]()
        for sentence in sentences:
            self._pack(sentence, steps, reads)
        self._steps, self._reads = np.array(steps, filtering.STEP), np.array(reads, filtering.READ)

    def priors(self, tables: dict[int, NDArray]) -> NDArray[np.float64]:
        """Lay out the weights of new entries' values.

        tables: for each of `plain`, [entries, values of a parent, values] probabilities.
        """
        size = self._most_values
        constant = [np.ones(size), *(np.full(size, 1 / layer.num_values) for layer in self._layers)]
        numbers = self._layer_of[self._priors].tolist()
        pairs = zip(numbers, self._priors, strict=True)
        rows = [tables[n][entry - self._layers[n].start].ravel() for n, entry in pairs]
        return np.concatenate([*constant, *rows])

    def log_probabilities(self, chain: HashedWorkspace, priors: NDArray) -> NDArray[np.float64]:
        """Return [held-out sentences] log p(sentence | the seating), with its end."""
        held, (words, first) = self._held, self._sites[self._held.words.site]
        chain.open()
        share, training = 0.0, held.training.corpus
        if not self.spells:
            draws = first + np.flatnonzero(~words.is_absent)  # type: ignore[operator]
            share = unseen_share(training, filtering.backing_off(chain.core, draws))
        word_bases = np.where(held.is_unseen, share, (1 - share) / np.sum(~held.is_unseen))
        room = 1 << max(_ROOM - 1, 2 * filtering.PARTICLES * self._most_values).bit_length()
        work = filtering.Filter(
            *(self._starts, self._steps, self._reads, priors, held.is_unseen, word_bases),
            particles=np.empty(room, filtering.PARTICLE),
            slots=np.empty(2 * room, np.int32),
            memos=np.empty(_MEMOS, filtering.MEMO),
        )
        filtering.filter_sentences(chain.core, work, logs := np.empty(len(self._starts) - 1))
        if held.ending is None:  # every token is as likely as any other to be the last
            ends = len(training.lengths) / (len(training.words) + 1)
            logs += np.log(ends) + (held.corpus.lengths[held.is_held] - 1) * np.log1p(-ends)
        return logs

    def _sentence(self, tokens: range, number: int) -> Iterator[_FilterStep]:
        self._tokens, self._drawn = tokens, dict[int, bool]()  # False while its parents are drawn
        words, ending = self._held.words, self._held.ending
        for token in tokens:
            if ending:
                yield from self._entry(int(ending.outcomes.first[token]))
            yield from self._draw(words.site, token, word=int(words.outcomes.rows[token]))
        if ending:
            yield from self._draw(ending.site, ending.outcomes.length + number)

    def _draw(
        self, site: str, index: int, entry: int = NOBODY, **rest: int
    ) -> Iterator[_FilterStep]:
        """Yield the steps for what a draw reads, for its outcome `entry`, and for the draw."""
        draws, first = self._sites[site]
        if site not in self.scored:
            self.scored[site] = entries_of(draws)
        entries = [other for other in self.scored[site][index].tolist() if other > NOBODY]
        self.read.update(self._layer_of[entries].tolist())
        reads = [other for other in entries if self._held.is_new[other]]
        for other in (other for other in reads if other != entry):
            is_earlier = entry > NOBODY and self._layer_of[other] == self._layer_of[entry]
            yield from self._entry(other, is_earlier and not self._held.is_by_token(draws))
        if entry > NOBODY:
            yield _FilterStep([], entry)
        yield _FilterStep(reads, draw=first + index, **rest)

    def _entry(self, entry: int, is_elsewhere: bool = False) -> Iterator[_FilterStep]:
        """Yield the steps that draw a new entry. One of another new sentence is uniform."""
        if not self._held.is_new[entry] or self._drawn.get(entry):
            return
        layer = self._layers[number := int(self._layer_of[entry])]
        if entry in self._drawn:
            raise NoScoreError(f"the contexts of '{layer.name}' depend on its own outcomes")
        self._drawn[entry], index = False, entry - layer.start
        site = self._sites[layer.name][0] if layer.name in self._sites else None
        if is_elsewhere or (site and self._held.is_by_token(site) and index not in self._tokens):
            yield _FilterStep([], entry, self._most_values * (1 + number))
        elif site:
            goes_on = site.is_sequence and site.site != getattr(self._held.ending, "site", None)
            yield from self._draw(
                site.site, index, entry, boundary=site.num_tags if goes_on else NONE
            )
        else:
            if number not in self.plain:
                self.plain[number] = self._parents_of(number)
            parents, rows = self.plain[number]
            if (parent := int(parents[index])) > NOBODY:
                self.read.add(int(self._layer_of[parent]))
            yield from self._entry(parent)
            yield _FilterStep(
                [parent] if self._held.is_new[parent] else [], entry, self._next_prior, parent
            )
            self._priors.append(entry)
            self._next_prior += rows * layer.num_values
        self._drawn[entry] = True

    def _pack(self, sentence: list[_FilterStep], steps: list[tuple], reads: list[tuple]) -> None:
        """Give each entry some bits of a particle, from its own step to the last that reads it."""
        width = max(self._most_values - 1, 1).bit_length()
        last = {used: i for i, step in enumerate(sentence) for used in (step.entry, *step.reads)}
        free, shifts, mask = list(range(0, _BITS - width + 1, width)), {NOBODY: 0}, 2**width - 1
        for number, (read, entry, prior, parent, draw, word, boundary) in enumerate(sentence):
            if entry > NOBODY:
                if not free:
                    raise NoScoreError("its draws read too many latent entries at once")
                shifts[entry] = free.pop()
            dying = [shifts[used] for used in {entry, *read} - {NOBODY} if last[used] == number]
            free += dying
            span = len(reads), len(reads) + len(read), sum(mask << shift for shift in dying)
            values = self._layers[self._layer_of[entry]].num_values
            steps.append((*span, draw, word, boundary, shifts[entry], values, prior, parent))
            reads += [(used, shifts[used], mask) for used in read]
