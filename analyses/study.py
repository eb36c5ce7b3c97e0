"""What the notebooks share: a text with a tenth held out, and tables of how runs do on it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import ppl_pos
from ppl_pos.analysis import score
from ppl_pos.corpus.reading import Source

Runs = Mapping[str, ppl_pos.Run]


class Study:
    """Runs are fitted to `training`, which has only words, so they never see `gold`."""

    def __init__(self, source: Source) -> None:
        text = ppl_pos.read(source)
        kept = [number for number in range(len(text.sentences)) if number % 10 != 9]
        self.training, self.held_out = [text.sentences[i] for i in kept], text.sentences[9::10]
        tags = text.gold.get("upos") or text.gold.get("xpos")
        self.gold = np.concatenate([tags[i] for i in kept]) if tags else None  # [training tokens]

    def scores(self, taggings: Mapping[object, NDArray]) -> pd.DataFrame:
        """Score taggings against the gold tags, in per cent. Without those it has no columns."""
        if self.gold is None:
            return pd.DataFrame(index=list(taggings))
        labelled = self.gold != "_"
        rows = [score(own[labelled], self.gold[labelled])[:3] for own in taggings.values()]
        return 100 * pd.DataFrame(rows, list(taggings), ["many-to-one", "one-to-one", "V-measure"])

    def accuracy(self, runs: Runs) -> pd.DataFrame:
        """Give each run's mean scores over its chains, with their standard errors."""
        rows = {}
        for name, run in runs.items():
            chains = self.scores(dict(enumerate(run.chain_classes)))
            rows[name] = {x: f"{own.mean():.1f} ± {own.sem():.1f}" for x, own in chains.items()}
        return pd.DataFrame(list(rows.values()), list(rows))

    def __repr__(self) -> str:
        training, held_out = (sum(map(len, part)) for part in (self.training, self.held_out))
        gold = "no" if self.gold is None else len(set(self.gold) - {"_"})
        return f"{training:,} tokens to fit, {held_out:,} held out, and {gold} gold tags"


def health(runs: Runs) -> pd.DataFrame:
    """Print the first line of each verdict, and return the worst diagnostics of each run."""
    rows = {}
    for name, run in runs.items():
        print(f"{name}: {run.verdict.splitlines()[0]}")
        table = run.diagnostics().filter(regex="discount$|concentration$|^alpha|^beta", axis=0)
        rows[name] = {
            "largest R-hat": f"{table['r_hat'].max():.2f} ({table['r_hat'].idxmax()})",
            "median R-hat": f"{table['r_hat'].median():.2f}",
            "least bulk ESS": f"{table['ess_bulk'].min():.0f}",
            "least tail ESS": f"{table['ess_tail'].min():.0f}",
            "ball's radius, bits": f"{run.credible_ball().radius:.2f}",
        }
    return pd.DataFrame(rows).T


def prediction(comparison: ppl_pos.Comparison, runs: Runs) -> pd.DataFrame:
    """Return the columns of a comparison that the notebooks discuss, in the order of the runs."""
    columns = ["elpd_diff", "dse", "mc_error", "chain_range"]
    return comparison.table.loc[list(runs), columns].round(1)


def lead(comparison: ppl_pos.Comparison, first: str, second: str) -> str:
    """Say how two runs differ on the held-out sentences, and whether chance could explain it."""
    gains = comparison.pointwise[first] - comparison.pointwise[second]
    of_chains = sum(comparison.chains.loc[name, "elpd"].sem() ** 2 for name in (first, second))
    gain, error = gains.sum(), np.sqrt(len(gains) * gains.var(ddof=0) + of_chains)
    reading = (
        "about as well as"
        if abs(gain) <= 2 * error
        else "better than"
        if gain > 0
        else "worse than"
    )
    return f"'{first}' predicts {reading} '{second}': {gain:+,.0f} ± {error:,.0f} nats."
