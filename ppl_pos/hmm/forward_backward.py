"""Forward-backward and Viterbi, sentence by sentence, with a list of possible tags for each word.

A state is a choice of candidates for the last `reach` tokens, so tokens with one candidate cost
almost nothing, whatever the order of the model. States count in mixed radix with the latest
token last: those that follow one state lie side by side, as do their transition probabilities.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables, with_values
from ppl_pos.runtime.jit import compiled, entry_point, inlined, vectorized
from ppl_pos.runtime.lanes import WIDTH, aligned_table, dot, load64, multiply_add, spread64, store64

Floats = NDArray[np.float64]


class FlatTables(NamedTuple):
    """An HMM's tables as flat arrays. The last word type is the boundary."""

    num_tags: int
    transitions: Floats  # [histories, K + 1 or more]
    first_candidate: NDArray[np.int64]  # [word types + 1] where each word's candidates start
    tags: NDArray[np.int32]  # [candidates] ascending for each word
    emissions: Floats  # [candidates] p(word | tag)


class Lattice(NamedTuple):
    """The text, in which a boundary ends each sentence, and room for its largest sentence."""

    words: NDArray[np.int32]  # [positions]
    first_position: NDArray[np.int64]  # [sentences + 1]
    first_state: NDArray[np.int64]  # [positions] of those after it, within its sentence
    num_states: NDArray[np.int64]  # [positions]
    histories: NDArray[np.uint32]  # [states] rows of the transitions
    forward: Floats  # [states] alpha, divided by the scales so far
    backward: Floats  # [states] beta, divided by the scales to come
    scales: Floats  # [positions] p(word | the words before)


class Results(NamedTuple):
    """The arrays that `sum_paths` fills."""

    tags: NDArray[np.int32]  # [positions]
    emissions: Floats  # [candidates] expected counts
    transitions: Floats  # expected counts over probabilities; without rows if they are not wanted


class _Edges(NamedTuple):
    """The edges into one position.

    The states after it fall into groups, which agree on all tags but the latest. Group g follows
    the states `range(before + g, after, groups)`, which agree on all but the oldest.
    """

    before: int  # the first state of the position before
    after: int
    groups: int
    candidate: int  # the first
    options: int


@entry_point
def sum_paths(model: FlatTables, lattice: Lattice, results: Results) -> None:
    """Add to the expected counts, and give each position its most probable tag."""
    for sentence in range(len(lattice.first_position) - 1):
        first, end = lattice.first_position[sentence], lattice.first_position[sentence + 1]
        _pass_forward(model, lattice, first, end, False)
        last = lattice.first_state[end - 1]
        lattice.backward[last : last + lattice.num_states[end - 1]] = 1.0
        for position in range(end - 1, first - 1, -1):
            step = _step(model, lattice, position, first)
            results.tags[position] = _count_emissions(model, lattice, step, results.emissions)
            _step_backward(model, lattice, step, lattice.scales[position], results.transitions)


@entry_point
def best_paths(model: FlatTables, lattice: Lattice, tags: NDArray[np.int32]) -> None:
    """Fill tags: [positions], with the most probable sequence for each sentence."""
    for sentence in range(len(lattice.first_position) - 1):
        first, end = lattice.first_position[sentence], lattice.first_position[sentence + 1]
        _pass_forward(model, lattice, first, end, True)
        last = lattice.first_state[end - 1]
        state = last + lattice.forward[last : last + lattice.num_states[end - 1]].argmax()
        for position in range(end - 1, first - 1, -1):
            step = _step(model, lattice, position, first)
            group, option = divmod(state - step.after, step.options)
            tag = tags[position] = model.tags[step.candidate + option]
            _, state = _best_source(model, lattice, step, group, tag)


@inlined
def _step(model: FlatTables, lattice: Lattice, position: int, first_position: int) -> _Edges:
    word = lattice.words[position]
    options = model.first_candidate[word + 1] - model.first_candidate[word]
    return _Edges(
        before=lattice.first_state[position - 1] if position > first_position else 0,
        after=lattice.first_state[position],
        groups=lattice.num_states[position] // options,
        candidate=model.first_candidate[word],
        options=options,
    )


@compiled
def _pass_forward(model: FlatTables, lattice: Lattice, first: int, end: int, viterbi: bool) -> None:
    """Compute alpha'(h', t) = p(word | t) sum_h alpha(h) p(t | h), or its Viterbi maximum."""
    num_histories, symbols = len(model.transitions), model.num_tags + 1
    lattice.histories[0], lattice.forward[0] = num_histories - 1, 1.0  # nothing but boundaries
    for position in range(first, end):
        step = _step(model, lattice, position, first)
        tags = model.tags[step.candidate : step.candidate + step.options]
        emissions = model.emissions[step.candidate : step.candidate + step.options]
        for group in range(step.groups):
            start = step.after + group * step.options
            targets, histories = lattice.forward[start:], lattice.histories[start:]
            if viterbi:
                for option in range(step.options):
                    targets[option], _ = _best_source(model, lattice, step, group, tags[option])
            else:
                _sum_sources(model, lattice, step, group, targets[: step.options])
            history = lattice.histories[step.before + group] * symbols % num_histories
            for option in range(step.options):
                targets[option] *= emissions[option]
                histories[option] = history + tags[option]
        states = lattice.forward[step.after : step.after + step.groups * step.options]
        lattice.scales[position] = _normalize(states)


@inlined
def _sum_sources(
    model: FlatTables, lattice: Lattice, step: _Edges, group: int, sums: Floats
) -> None:
    sources = range(step.before + group, step.after, step.groups)
    if _has_every_tag(model, step):
        for start in range(0, step.options, WIDTH):
            total = spread64(0.0)
            for source in sources:
                row = load64(model.transitions[lattice.histories[source]], start)
                total = multiply_add(spread64(lattice.forward[source]), row, total)
            store64(sums, start, total)
        return
    for option in range(step.options):
        tag, arriving = model.tags[step.candidate + option], 0.0
        for source in sources:
            arriving += lattice.forward[source] * model.transitions[lattice.histories[source], tag]
        sums[option] = arriving


@inlined
def _best_source(
    model: FlatTables, lattice: Lattice, step: _Edges, group: int, tag: int
) -> tuple[float, int]:
    largest, best = 0.0, step.before + group
    for source in range(step.before + group, step.after, step.groups):
        path = lattice.forward[source] * model.transitions[lattice.histories[source], tag]
        if path > largest:
            largest, best = path, source
    return largest, best


@inlined
def _step_backward(
    model: FlatTables, lattice: Lattice, step: _Edges, scale: float, counts: Floats
) -> None:
    """Compute beta(h) = sum_t p(t | h) p(word | t) beta'(h', t), and count each edge."""
    emissions = model.emissions[step.candidate : step.candidate + step.options]
    lattice.backward[step.before : step.after] = 0.0
    for group in range(step.groups):
        first = step.after + group * step.options
        onward = lattice.backward[first : first + step.options]
        for option in range(step.options):
            onward[option] *= emissions[option] * (1 / scale)
        sources = range(step.before + group, step.after, step.groups)
        if _has_every_tag(model, step):
            for start in range(0, step.options, WIDTH):
                values = load64(onward, start)
                for source in sources:
                    history, alpha = lattice.histories[source], spread64(lattice.forward[source])
                    lattice.backward[source] += dot(
                        values, load64(model.transitions[history], start)
                    )
                    if len(counts):
                        row = counts[history]
                        store64(row, start, multiply_add(alpha, values, load64(row, start)))
            continue
        for option in range(step.options):
            tag, value = model.tags[step.candidate + option], onward[option]
            for source in sources:
                history = lattice.histories[source]
                lattice.backward[source] += value * model.transitions[history, tag]
                if len(counts):
                    counts[history, tag] += lattice.forward[source] * value


@inlined
def _count_emissions(model: FlatTables, lattice: Lattice, step: _Edges, counts: Floats) -> int:
    """Add p(tag | sentence) = sum alpha beta to the word's counts. Returns the likeliest tag."""
    forward, backward = lattice.forward[step.after :], lattice.backward[step.after :]
    counts, best, largest = counts[step.candidate :], 0, -1.0
    for option in range(step.options):
        marginal = forward[option] * backward[option]
        for group in range(1, step.groups):
            state = group * step.options + option
            marginal += forward[state] * backward[state]
        counts[option] += marginal
        if marginal > largest:
            best, largest = option, marginal
    return model.tags[step.candidate + best]


@inlined
def _has_every_tag(model: FlatTables, step: _Edges) -> bool:
    """Tell whether a word allows every tag, so that its transitions can be read as vectors."""
    return step.options == model.num_tags > 1


@vectorized
def _normalize(values: Floats) -> float:
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    for index in range(len(values)):
        values[index] *= 1 / total
    return total


class Expectation(NamedTuple):
    """The result of an E-step."""

    log_likelihood: float  # log p(words), with the ends of sentences
    counts: Tables  # E[count of each event | words], which is also d log p(words) / d log table


def expect(tables: Tables, words: NDArray, lengths: NDArray) -> Expectation:
    """Compute the log likelihood of a text and the expected counts of its events.

    words: [tokens] rows of the emissions. lengths: [sentences].
    """
    lattice, results = _sum(tables, words, lengths, count_transitions=True)
    shape = tables.transitions.shape
    transitions = results.transitions[:, : shape[-1]].reshape(shape) * tables.transitions
    counts = Tables(transitions, with_values(tables.emissions, results.emissions[:-1]))
    return Expectation(_log_likelihood(lattice), counts)


def log_likelihood(tables: Tables, words: NDArray, lengths: NDArray) -> float:
    return _log_likelihood(_sum(tables, words, lengths)[0])


def sentence_log_likelihoods(tables: Tables, words: NDArray, lengths: NDArray) -> NDArray:
    """Return [sentences] log p(sentence), including its end."""
    lattice, _ = _sum(tables, words, lengths)
    with np.errstate(divide="ignore"):
        logs = np.log(np.nan_to_num(lattice.scales))
    return np.add.reduceat(logs, lattice.first_position[:-1])


def marginals(tables: Tables, words: NDArray, lengths: NDArray) -> NDArray[np.float64]:
    """Return [tokens, K] p(tag | sentence), as the expected counts of one word for each token."""
    by_token = tables._replace(emissions=tables.emissions[words])
    _, results = _sum(by_token, np.arange(len(words)), lengths)
    return with_values(by_token.emissions, results.emissions[:-1]).toarray()


def decode(
    tables: Tables, words: NDArray, lengths: NDArray, viterbi: bool = False
) -> NDArray[np.int32]:
    """Return [tokens] each one's most probable tag, or with `viterbi` the best sequence."""
    if viterbi:
        model, lattice = _prepare(tables, words, lengths)
        tags = np.empty(len(lattice.words), np.int32)
        best_paths(model, lattice, tags)
    else:
        lattice, (tags, _, _) = _sum(tables, words, lengths)
    return tags[lattice.words < tables.emissions.shape[0]]


def bad_word_ids(lengths: NDArray, num_words: int) -> InputError:
    return InputError(f"expected {lengths.sum()} word ids from 0 to {num_words - 1}")


def _sum(
    tables: Tables, words: NDArray, lengths: NDArray, count_transitions: bool = False
) -> tuple[Lattice, Results]:
    model, lattice = _prepare(tables, words, lengths)
    counts = np.zeros((0, 0))
    if count_transitions:  # as in training, where a copy of the table is soon repaid
        model = model._replace(transitions=aligned_table(model.transitions))
        counts = aligned_table(np.zeros_like(model.transitions))
    results = Results(
        tags=np.empty(len(lattice.words), np.int32),
        emissions=np.zeros(len(model.emissions)),
        transitions=counts,
    )
    sum_paths(model, lattice, results)
    return lattice, results


def _log_likelihood(lattice: Lattice) -> float:
    """Sum the log scales. After an impossible word they are 0 / 0, so that is tested first."""
    return float(np.log(lattice.scales).sum()) if lattice.scales.all() else -np.inf


def _prepare(tables: Tables, words: NDArray, lengths: NDArray) -> tuple[FlatTables, Lattice]:
    """Flatten the tables and lay out the text for the compiled code.

    This is most of the time that one sentence takes, so it uses only cheap NumPy calls.
    """
    emissions, reach = tables.emissions, tables.transitions.ndim - 1
    emissions = emissions if emissions.has_sorted_indices else emissions.sorted_indices()
    num_words, num_tags = emissions.shape
    model = FlatTables(
        num_tags,
        np.require(tables.transitions, np.float64, ["C", "W"]).reshape(-1, num_tags + 1),
        np.concatenate([emissions.indptr, [emissions.indptr[-1] + 1]], dtype=np.int64),
        np.concatenate([emissions.indices, [num_tags]], dtype=np.int32),
        np.concatenate([emissions.data, [1.0]]),
    )
    # The compiled code trusts its indices.
    if len(words) != lengths.sum() or ((words < 0) | (words >= num_words)).any():
        raise bad_word_ids(lengths, num_words)
    first_position = np.concatenate([[0], lengths + 1]).cumsum()
    padded = np.zeros(first_position[-1], np.int32)
    padded[first_position[1:] - 1] = num_words
    padded[padded == 0] = words
    options = (model.first_candidate[1:] - model.first_candidate[:-1]).take(padded)
    if not options.all():
        raise InputError(f"no tag can emit word {padded[options.argmin()]}")

    first_of_sentence = first_position[:-1].repeat(lengths + 1)
    num_states, places = options.copy(), np.arange(len(padded)) - first_of_sentence
    for lag in range(1, reach):
        within = (places >= lag).nonzero()[0]
        num_states[within] *= options[within - lag]
    first_state = num_states.cumsum() - num_states
    first_state += 1 - first_state[first_of_sentence]  # state 0 is the start
    room = (first_state + num_states).max(initial=1)
    return model, Lattice(
        padded,
        first_position,
        first_state,
        num_states,
        histories=np.empty(room, np.uint32),
        forward=np.empty(room),
        backward=np.empty(room),
        scales=np.empty(len(padded)),
    )
