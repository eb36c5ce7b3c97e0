"""What the notebooks share: a text with a tenth held out, and one table of how runs do on it."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import ppl_pos
from ppl_pos.analysis import score
from ppl_pos.corpus.reading import Source


class Study:
    """Runs are fitted to `training`, which has only words, so they never see `gold`."""

    def __init__(self, source: Source) -> None:
        text = ppl_pos.read(source)
        kept = [number for number in range(len(text.sentences)) if number % 10 != 9]
        self.training, self.held_out = [text.sentences[i] for i in kept], text.sentences[9::10]
        tags = text.gold.get("upos") or text.gold.get("xpos")
        self.gold = np.concatenate([tags[i] for i in kept]) if tags else None  # [training tokens]

    def table(self, runs: Mapping[str, ppl_pos.Run]) -> tuple[pd.DataFrame, ppl_pos.Comparison]:
        """A row for each run, with percentages rounded for reading, and the comparison in full."""
        comparison = ppl_pos.compare(runs, self.held_out)
        table = comparison.table.loc[list(runs), ["elpd_diff", "dse", "chain_range"]]
        table["chains agree"] = [
            100 * run.agreement[np.triu_indices(len(run.agreement), 1)].mean()
            for run in runs.values()
        ]
        return table.join(self.scores(runs)).round(1), comparison

    def scores(self, runs: Mapping[str, ppl_pos.Run]) -> pd.DataFrame:
        """Against the gold tags, in per cent. Without them it has no columns."""
        if self.gold is None:
            return pd.DataFrame(index=list(runs))
        labelled, rows = self.gold != "_", {}
        for name, run in runs.items():
            own = score(run.classes[labelled], self.gold[labelled])
            rows[name] = [own.many_to_one, own.one_to_one, own.v_measure]
        return 100 * pd.DataFrame(rows, ["many-to-one", "one-to-one", "V-measure"]).T

    def __repr__(self) -> str:
        training, held_out = (sum(map(len, part)) for part in (self.training, self.held_out))
        gold = "no" if self.gold is None else len(set(self.gold) - {"_"})
        return f"{training:,} tokens to fit, {held_out:,} held out, and {gold} gold tags"


def lead(comparison: ppl_pos.Comparison, first: str, second: str) -> str:
    """How two runs differ on the held-out sentences, and whether chance could explain it."""
    gains = comparison.pointwise[first] - comparison.pointwise[second]
    gain, error = gains.sum(), np.sqrt(len(gains) * gains.var(ddof=0))
    chains = comparison.table.loc[[first, second], "chain_range"].max()
    reading = "better than" if gain > 0 else "worse than"
    if abs(gain) <= max(2 * error, chains):
        reading = "about as well as"
    return (
        f"'{first}' predicts {reading} '{second}': {gain:+,.0f} nats "
        f"(standard error {error:,.0f}, range of chains {chains:,.0f})."
    )
