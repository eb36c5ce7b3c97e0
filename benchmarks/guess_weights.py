"""Learn the weights that guess UPOS tags, from openly licensed treebanks.

Each is a file DATA/FOLDER/NAME.conllu.gz, and docs/explanation/learning.md gives the credits. With
--folds, it writes weights that each lack some languages, for annotation.py to score them with.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse

import ppl_pos
from ppl_pos.annotation.loop import Loop
from ppl_pos.corpus.document import OLDER_UPOS
from ppl_pos.corpus.reading import read
from ppl_pos.runs.guess.behaviour import Behaviour
from ppl_pos.runs.guess.network import TAGS, WEIGHTS, WordGraph, scores

# A language's treebanks are in one fold. Those that may not be learned from start with "-".
FOLDS = (
    "sme-giella myv-jr bm-crb quc-iu Yoruba-YTB -yo-masakhane -zu-masakhane",
    "fi-ftb zh-gsd Cantonese-HK en-ewt Naija-NSC ru-gsd Indonesian-PUD Hindi-PUD -id-gsd -ur-udtb "
    "-en-brown",
    "ko-gsd de-gsd pt-bosque vi-vtb Swedish-PUD Turkish-PUD -sv-talbanken -tr-imst -eu-bdt -ja-gsd",
)
ALWAYS = (
    "Amharic-ATT Arabic-PUD Armenian-ArmTDP Beja-Autogramm Georgian-GLC Guajajara-TuDeT "
    "Hausa-SouthernAutogramm Icelandic-PUD Javanese-CSUI Kazakh-KTB Komi_Zyrian-Lattice "
    "Kurmanji-MG Lithuanian-ALKSNIS Polish-PUD Romanian-RRT Telugu-MTG Thai-PUD Upper_Sorbian-UFAL "
    "Welsh-CCG Zaar-Autogramm"
)
NETWORKS, WIDTH, STEPS, BATCH = 3, 48, 3000, 2000
RATE, DECAY, SMOOTHING = 5e-3, 0.1, 0.05
# All words of a step lose and shift the same units, as another language might.
DROPOUT, INPUT_DROPOUT, INPUT_NOISE = 0.2, 0.1, 0.2


class Treebank(NamedTuple):
    graphs: list[WordGraph]  # under several clusterings
    tags: NDArray[np.int64]  # [tokens] -100 where there is none

    @classmethod
    def read(cls, data: Path, name: str, runs: Path) -> "Treebank":
        """Read a treebank and fit it, unless its fit is in the folder `runs` already."""
        document, folder = read(next(data.glob(f"*/{name}.conllu.gz"))), runs / name
        gold = [OLDER_UPOS.get(tag, tag) for tag in document.gold["upos"]]
        if not folder.exists():
            ppl_pos.fit(document.sentences, len(set(gold)), out=folder, progress=False)
        loop = Loop(folder, None, progress=False)
        text, (chains, searched) = Behaviour(loop._corpus), loop._clusterings
        graphs = [WordGraph.of(text, classes) for classes in chains]
        others = searched[[0, len(searched) // 5, len(searched) // 2]]
        graphs = 2 * graphs + [WordGraph.of(text, classes) for classes in others]
        return cls(graphs, np.array([TAGS.index(tag) if tag in TAGS else -100 for tag in gold]))


class Product(torch.autograd.Function):
    """A SciPy matrix times a tensor, so that training runs the very graph that guessing does."""

    @staticmethod
    def forward(context: Any, matrix: sparse.csr_array, rows: Any) -> Any:
        context.matrix = matrix
        return torch.from_numpy(matrix @ rows.detach().numpy())

    @staticmethod
    def backward(context: Any, slopes: Any) -> Any:
        return None, torch.from_numpy(context.matrix.T @ slopes.contiguous().numpy())


class Factor(NamedTuple):
    matrix: sparse.csr_array

    def __matmul__(self, rows: Any) -> Any:
        return Product.apply(self.matrix, rows)


def dropped(rows: Any, share: float = DROPOUT) -> Any:
    return rows * ((torch.rand(rows.shape[1]) > share) / (1 - share))


def start(graph: WordGraph) -> dict[str, Any]:
    hidden = ["own", *(f"relation {i}" for i in range(len(graph.relations)))]
    hidden += [f"place {i}" for i in range(len(graph.windows))]
    shapes = {"input": (graph.inputs.shape[1], WIDTH)} | dict.fromkeys(hidden, (WIDTH, WIDTH))
    shapes |= dict.fromkeys(["word", "token"], (WIDTH, len(TAGS)))
    return {
        name: (torch.randn(inputs + 1, outputs) * 0.04).requires_grad_()
        for name, (inputs, outputs) in shapes.items()
    }


def train(treebanks: Sequence[Treebank], seed: int, steps: int) -> dict[str, NDArray]:
    """Train one network. Each step takes one treebank, so that large and small count alike."""
    torch.manual_seed(seed)
    rng, weights = np.random.default_rng(seed), start(treebanks[0].graphs[0])
    optimizer = torch.optim.AdamW(weights.values(), RATE, weight_decay=DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, RATE, steps, pct_start=0.1)
    turns = np.concatenate([rng.permutation(len(treebanks)) for _ in range(steps)])
    for graphs, tags in (treebanks[turn] for turn in turns[:steps]):
        graph, tokens = graphs[rng.integers(len(graphs))], rng.integers(len(tags), size=BATCH)
        inputs = dropped(torch.from_numpy(graph.inputs), INPUT_DROPOUT)
        noisy = WordGraph(
            inputs + INPUT_NOISE * torch.randn(inputs.shape[1]),
            [list(map(Factor, factors)) for factors in graph.relations],
            torch.from_numpy(graph.windows[:, tokens]).long(),
        )
        logits, right = scores(weights, noisy, dropped), torch.from_numpy(tags[tokens])
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(logits, right, label_smoothing=SMOOTHING).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimizer.step()
        schedule.step()
    return {name: tensor.detach().numpy() for name, tensor in weights.items()}


def write(treebanks: Sequence[Treebank], path: Path, networks: int, steps: int) -> None:
    members = [train(treebanks, seed, steps) for seed in range(networks)]
    stacked: dict = {name: np.array([net[name] for net in members], "f2") for name in members[0]}
    np.savez_compressed(path, **stacked)


def learnable(folds: Sequence[str]) -> Iterator[str]:
    return (name for names in (ALWAYS, *folds) for name in names.split() if name[0] != "-")


def weights_without(name: str, folder: Path) -> Path:
    """Return the file of weights in a folder of --folds that has not seen a corpus's language."""
    number = next(i for i, fold in enumerate(FOLDS) if {name, f"-{name}"} & set(fold.split()))
    return folder / f"fold-{number}.npz"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path, help="a folder in which to keep the fits")
    parser.add_argument("--folds", type=Path, help="write such weights to this folder instead")
    parser.add_argument("--networks", type=int, default=NETWORKS)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    treebanks = {
        name: Treebank.read(arguments.data, name, arguments.runs) for name in learnable(FOLDS)
    }
    wanted: dict[Path, Sequence[str]] = {WEIGHTS: FOLDS}
    if folder := arguments.folds:
        folder.mkdir(parents=True, exist_ok=True)
        wanted = {folder / f"fold-{i}.npz": FOLDS[:i] + FOLDS[i + 1 :] for i in range(len(FOLDS))}
    for path, folds in wanted.items():
        chosen = [treebanks[name] for name in learnable(folds)]
        write(chosen, path, arguments.networks, arguments.steps)
        print(f"{path}: {len(chosen)} treebanks, {path.stat().st_size:,} bytes", flush=True)


if __name__ == "__main__":
    main()
