"""The automaton against direct back-off, and the variational bound against enumeration."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
from helpers import ARPA, GOLD, SENTENCES, random_tables
from scipy import linalg
from scipy.special import softmax

import ppl_pos
from ppl_pos import Corpus, InputError
from ppl_pos.analysis import score
from ppl_pos.corpus.ngrams.automaton import Automaton
from ppl_pos.corpus.ngrams.counted import count_in_memory
from ppl_pos.corpus.ngrams.files import read_ngrams
from ppl_pos.estimators.ngram_hmm import ArcTags

# Words only ever follow earlier letters, so there are few sentences, and trigrams back off.
ACYCLIC = [list(s) for s in ["abd"] * 3 + ["abcd"] * 2 + ["abc", "bcd", "bd", "acd", "ac", "d"]]
CYCLIC = [list(s) for s in ["ab", "aba", "abab", "b", "bba", "abb", "a", "ba", "aab"]]


def automaton_for(sentences, order=3, cutoff=2):
    corpus = Corpus.from_sentences(sentences)
    orders = count_in_memory(corpus, order, cutoff)
    return corpus, orders, Automaton.from_counts(orders)


def walk(automaton, words):
    """The arcs of a sentence with its end, and its probability."""
    arcs = {pair: a for a, pair in enumerate(zip(automaton.sources, automaton.words, strict=True))}
    state, path, probability = automaton.start, [], 1.0
    for word in [*words, automaton.boundary]:
        while (state, word) not in arcs:
            state, probability = automaton.failures[state], probability * automaton.backoffs[state]
        path.append(arcs[state, word])
        state, probability = (
            automaton.targets[path[-1]],
            probability * automaton.probabilities[path[-1]],
        )
    return path, probability


def all_sentences(automaton, longest):
    for length in range(longest + 1):
        for words in product(range(automaton.boundary), repeat=length):
            path, probability = walk(automaton, words)
            if probability > 0:
                yield words, path, probability


def by_backing_off(table, sentence, symbols, order):
    """Katz's recursion, on a dictionary of n-grams."""

    def conditional(context, word):
        if (*context, word) in table:
            return table[*context, word]
        listed = [other for other in symbols if (*context, other) in table]
        left = 1 - sum(table[*context, other] for other in listed)
        room = 1 - sum(conditional(context[1:], other) for other in listed)
        return left / room * conditional(context[1:], word) if left > 1e-9 else 0.0

    return math.prod(
        conditional(sentence[max(0, i + 1 - order) : i], sentence[i])
        for i in range(1, len(sentence))
    )


@pytest.mark.parametrize(("sentences", "longest"), [(ACYCLIC, 4), (CYCLIC, 7)])
@pytest.mark.parametrize(("order", "cutoff"), [(2, 1), (3, 2), (5, 2)])
def test_sentence_probabilities_match_direct_back_off(sentences, longest, order, cutoff):
    _, orders, automaton = automaton_for(sentences, order, cutoff)
    ngrams = [tuple(row) for grams in orders for row in grams.rows.tolist()]
    table, edge = dict(zip(ngrams, automaton.probabilities, strict=True)), automaton.boundary
    found = list(all_sentences(automaton, longest))
    for words, _, probability in found:
        expected = by_backing_off(table, (edge, *words, edge), range(edge + 1), order)
        assert probability == pytest.approx(expected, rel=1e-6)
    total = sum(probability for *_, probability in found)
    assert total == pytest.approx(1, abs=1e-9 if sentences is ACYCLIC else 0.05)
    assert (automaton.backoffs > 0).any() == (order > 2)


def test_a_cyclic_automaton_sums_to_one_and_its_flows_solve_the_linear_system():
    *_, automaton = automaton_for(CYCLIC, 4, 2)
    arcs = {pair: a for a, pair in enumerate(zip(automaton.sources, automaton.words, strict=True))}
    next_arc = np.zeros((len(automaton.failures), len(arcs)))
    for first, word in product(range(len(next_arc)), range(automaton.boundary + 1)):
        state, weight = first, 1.0
        while (state, word) not in arcs:
            state, weight = automaton.failures[state], weight * automaton.backoffs[state]
        next_arc[first, arcs[state, word]] = weight * automaton.probabilities[arcs[state, word]]
    goes_on = automaton.words != automaton.boundary
    step = next_arc[automaton.targets] * goes_on[:, None]
    flows = np.linalg.solve(np.eye(len(arcs)) - step.T, next_arc[automaton.start])
    assert flows[~goes_on].sum() == pytest.approx(1, abs=1e-9)
    assert automaton.flows == pytest.approx(flows, abs=1e-9)


def test_with_every_ngram_the_automaton_is_the_corpus():
    corpus, _, automaton = automaton_for(ACYCLIC, 5, 1)
    counts = Counter(tuple(corpus._ids[word] for word in sentence) for sentence in ACYCLIC)
    found = {words: p for words, _, p in all_sentences(automaton, 4)}
    assert found == pytest.approx({words: n / len(ACYCLIC) for words, n in counts.items()})


def test_a_state_that_the_relaxation_has_all_but_left_counts_as_unreached():
    *_, automaton = automaton_for(ACYCLIC, 5, 1)
    arrivals = np.bincount(automaton.targets, automaton.flows, len(automaton.failures))
    faded = replace(automaton, guess=np.where(arrivals > 1e-6, arrivals, 1e-310))
    of_words = linalg.block_diag(np.full((4, 2), 0.5), [[1]])
    entropy = ArcTags(faded, of_words).update(np.zeros((3, 3)), np.where(of_words, 0, -np.inf))
    assert entropy == pytest.approx(np.log(2) * np.mean(list(map(len, ACYCLIC))))


def test_an_arpa_model_with_a_missing_suffix(tmp_path):
    (tmp_path / "lm").write_text(ARPA)
    corpus = read_ngrams(tmp_path / "lm", None, None, "keep").corpus
    expected = {
        "a": 0.6 * 0.5 * 0.4,
        "b": (0.4 / 0.7 * 0.2) * 0.5,
        "ab": 0.6 * 0.7 * 0.5,
        "aab": 0.6 * 0.1 * 0.4 * 0.5,
        "baa": (0.4 / 0.7 * 0.2) * 0.3 * (0.2 / 0.3 * 0.3) * 0.4,
    }
    for words, probability in expected.items():
        assert walk(corpus.language_model, corpus._ids_of(words))[1] == pytest.approx(probability)


class TinyCase:
    def __init__(self):
        rng = np.random.default_rng(0)
        *_, self.automaton = automaton_for(ACYCLIC)
        self.sentences = list(all_sentences(self.automaton, 4))
        transitions, emissions = random_tables(rng, 4, 2)
        with np.errstate(divide="ignore"):
            self.logs = np.log(transitions), np.log(linalg.block_diag(emissions.toarray(), [[1]]))
        self.tags = ArcTags(self.automaton, linalg.block_diag(np.ones((4, 2)), [[1]]), np.float64)
        self.words = self.automaton.words < 4
        self.tags.q[self.words, :2] = rng.dirichlet([1, 1], self.words.sum())
        self.tags.recount()

    def enumerate(self, q):
        """The bound, the expected log likelihood, and the bound's gradient in the log tables."""
        bound, likelihood, counts = 0.0, 0.0, [np.zeros_like(table) for table in self.logs]
        for words, path, probability in self.sentences:
            total = 0.0
            for tags in product(range(2), repeat=len(words)):
                events = (
                    list(pairwise([2, *tags, 2])),
                    list(zip([*words, 4], [*tags, 2], strict=True)),
                )
                log_p = sum(
                    table[e] for table, seen in zip(self.logs, events, strict=True) for e in seen
                )
                weight = math.prod(q[arc, tag] for arc, tag in zip(path, tags, strict=False))
                bound += probability * weight * (log_p - math.log(weight))
                total += math.exp(log_p)
                for table, seen in zip(counts, events, strict=True):
                    np.add.at(table, tuple(np.transpose(seen)), probability * weight)
            likelihood += probability * math.log(total)
        return bound, likelihood, counts


def test_the_bound_and_its_gradient_match_enumeration():
    case = TinyCase()
    tags, flows, old = case.tags, case.automaton.flows, case.tags.q.copy()
    for ours, theirs in zip(tags.counts(), case.enumerate(old)[2], strict=True):
        assert ours == pytest.approx(theirs, abs=1e-9)

    entropy = tags.update(*case.logs)
    visited = np.flatnonzero(case.words & (flows > 1e-5))
    assert len(visited) > 10
    for (
        arc
    ) in visited:  # along the simplex, d bound = f (scores - log q), and the update is softmax
        step = np.zeros_like(old)
        step[arc, :2] = 1e-6, -1e-6
        slope = (case.enumerate(old + step)[0] - case.enumerate(old - step)[0]) / 2e-6
        expected = softmax(np.log(old[arc, :2]) + np.array([slope / flows[arc], 0]))
        assert tags.q[arc, :2] == pytest.approx(expected, abs=1e-4)

    for _ in range(5):
        pairs = zip(tags.counts(), case.logs, strict=True)
        ours = entropy + sum(np.sum(n * np.where(n > 0, logs, 0)) for n, logs in pairs)
        bound, likelihood, _ = case.enumerate(tags.q)
        assert ours == pytest.approx(bound, abs=1e-8) and bound < likelihood
        entropy = tags.update(*case.logs)


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("counts")
    ppl_pos.count_ngrams(SENTENCES, folder, progress=False)
    return folder


@pytest.mark.parametrize("model", ["anchor", "anchor-features", "brown", "exchange", "ngram-hmm"])
def test_counts_give_what_their_text_does(model, counts, tmp_path):
    options = {"model": model, "progress": False}
    options |= {"init": "brown"} if model in ("exchange", "ngram-hmm") else {}
    on_text = ppl_pos.fit(SENTENCES, 4, **options)
    ppl_pos.fit(counts, 4, out=tmp_path, **options)
    run = ppl_pos.load(tmp_path)
    assert score(np.concatenate(run.tag(SENTENCES)), GOLD).one_to_one == 1
    assert run.log_predictive(SENTENCES) == pytest.approx(
        on_text.log_predictive(SENTENCES), rel=1e-3
    )
    tokens = Counter(np.concatenate(SENTENCES).tolist())
    assert run.words()["tokens"].to_dict() == tokens and "885 tokens" in repr(run)
    lps = [r.posterior["sample_stats"]["lp"].to_numpy() for r in (run, on_text)]
    assert lps[0] == pytest.approx(lps[1], rel=0.01)


def test_a_run_from_counts_serves_as_any_other(counts, tmp_path):
    dictionary = {"the": "DET", "useful": "ADJ", "cats": "NOUN", "liked": "VERB"}
    run = ppl_pos.fit(counts, model="ngram-hmm", dictionary=dictionary, progress=False)
    assert np.array(run.class_names)[np.concatenate(run.tag(SENTENCES))].tolist() == GOLD
    assert "\tNOUN\t" in run.tag_conllu([["the", "zebras"]]) and run.confidence.min() > 0.9
    started = ppl_pos.fit(SENTENCES, model="dp-1hmm", init=run, sweeps=2, chains=1, progress=False)
    assert np.array_equal(started.classes, np.concatenate(run.tag(SENTENCES)))

    run.export(tmp_path / "paths", format="paths")
    by_path = defaultdict(int)
    for path, _, count in map(str.split, (tmp_path / "paths").read_text().splitlines()):
        by_path[path] += int(count)
    assert sorted(by_path.values()) == sorted(Counter(GOLD).values())
    run.report(tmp_path / "report.html")
    assert "885 tokens" in (tmp_path / "report.html").read_text()
    held_out = [["the", "cats", "liked", "a", "zebras"]] * 3
    assert ppl_pos.compare([run, started], held_out).agreement.to_numpy().min() == 1
    with pytest.raises(InputError, match="give --held-out"):
        ppl_pos.compare([run, started])
    with pytest.raises(InputError, match="needs the text"):
        run.predictive_check()


@pytest.mark.parametrize(
    "options",
    [{"model": "pyp-hmm"}, {"model": "baum-welch"}, {"model": "exchange", "init": "merging"}],
)
def test_what_needs_a_text_is_refused(counts, options):
    with pytest.raises(InputError, match="needs a text"):
        ppl_pos.fit(counts, 4, **options)


@pytest.mark.matrix
def test_counts_too_large_for_a_table_cluster_as_small_ones_do(tmp_path):
    pairs = Counter(pair for words in SENTENCES for pair in pairwise(["<s>", *words, "</s>"]))
    (tmp_path / "huge").write_text(
        "".join(f"{a} {b}\t{n * 10**9}\n" for (a, b), n in pairs.items())
    )
    for model in ("brown", "exchange"):
        with pytest.warns(UserWarning, match="has no 1-grams"):
            run = ppl_pos.fit(
                tmp_path / "huge",
                4,
                model=model,
                init="anchor" if model == "exchange" else None,
                progress=False,
            )
        assert score(np.concatenate(run.tag(SENTENCES)), GOLD).one_to_one == 1
