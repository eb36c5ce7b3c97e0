"""What a user's own move sees of a chain: it proposes values, gets the log ratio, and decides."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.hashed.core.chain import HashedBlock
from ppl_pos.inference.collapsed.hashed.core.moves import change_values
from ppl_pos.inference.collapsed.hashed.layout import HashedLayout, HashedWorkspace, LayerGroup


class ChainState:
    """The discrete latent sites of a chain, as the `move` of a kernel gets them.

    `state[site]` is a copy of a site's values, counted from 0. `state.corpus` is the training text,
    and `state.num_tags` the number of classes.

    Examples:
        >>> import jax
        >>> from numpyro.infer import MCMC
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.inference import TokenGibbs
        >>> from ppl_pos.models import dp_hmm
        >>> def flip_all(state, rng):
        ...     tags = state["tags"]
        ...     if state.propose(range(len(tags)), 1 - tags) > -rng.exponential():
        ...         state.keep()
        ...     else:
        ...         state.undo()
        >>> kernel = TokenGibbs(dp_hmm, move=flip_all)
        >>> mcmc = MCMC(kernel, num_warmup=5, num_samples=10, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), Corpus.from_sentences([["the", "dog"]]), num_tags=2)
        >>> mcmc.get_samples()["tags"].shape
        (10, 2)
    """

    def __init__(
        self, layout: HashedLayout, chain: HashedWorkspace, weights: Sequence, num_tags: int
    ) -> None:
        """Wrap a chain. weights: for each group, those of its finest blocks in `Constraints`."""
        self.corpus: Corpus = layout.latent.corpus
        self.num_tags = num_tags
        self._layout, self._chain = layout, chain
        self._sites = {
            layout.latent.layers[number].name: (layout.latent.layers[number], group, of_group)
            for group, of_group in zip(layout.groups, weights, strict=True)
            for number in group.layers
        }
        self._is_open, self._undo = False, list[tuple[HashedBlock, NDArray]]()

    def __getitem__(self, site: str) -> NDArray[np.int64]:
        layer, *_ = self._site(site)
        return self._chain.core.values[layer.entries].reshape(layer.shape).astype(np.int64)

    def propose(self, entries: ArrayLike, values: ArrayLike, site: str = "tags") -> float:
        """Give some entries of a site new values, until `keep` or `undo` is called.

        Args:
            entries: Distinct indices into the flattened site.
            values: A value for each entry, or one for all.
            site: A discrete latent site that the kernel moves.

        Returns:
            The log ratio r for a Metropolis-Hastings test. To keep the posterior, keep the values
                with probability min(1, exp(r) q(back) / q(forth)), where q is the probability of
                your proposing them. It is -inf if the program, the dictionary or `TypeGibbs` rules
                them out.
        """
        self._check_settled()
        (layer, group, weights), places, new = self._site(site), np.ravel(entries), np.ravel(values)
        is_valid = all(ids.dtype.kind in "iu" or not len(ids) for ids in (places, new))
        if not (
            is_valid and len(new) in (1, len(places)) and len(np.unique(places)) == len(places)
        ):
            raise InputError(
                "propose takes distinct integer entries, and an integer value for each"
            )
        if np.any((places < 0) | (places >= layer.size)) or np.any(
            (new < 0) | (new >= layer.num_values)
        ):
            raise InputError(
                f"'{site}' has {layer.size} entries, with values below {layer.num_values}"
            )
        changed = (places + layer.start).astype(np.int32)
        new = np.broadcast_to(new, changed.shape).astype(np.int16)
        old = self._chain.core.values[changed]
        changed, new, old = (array[new != old] for array in (changed, new, old))
        self._is_open = True
        if (log_ratio := _log_plain(group, weights, changed, new, old)) > -np.inf:
            draws, links = (
                np.unique(x[changed].indices).astype(np.int32) for x in self._layout.readers
            )
            self._undo.append((block := HashedBlock(changed, draws, links), old))
            log_ratio += change_values(self._chain.core, block, new, False)
        return log_ratio

    def keep(self) -> None:
        """Accept the last proposal."""
        if self._is_open and not self._undo:
            raise InputError("a proposal with the log ratio -inf cannot be kept")
        self._settle()

    def undo(self) -> None:
        """Reject the last proposal, which brings back the very state before it."""
        for block, old in self._undo:
            change_values(self._chain.core, block, old, True)
        self._settle()

    def _settle(self) -> None:
        if not self._is_open:
            raise InputError("keep and undo follow a call of propose")
        self._is_open, self._undo = False, []
        self._chain.franchise.journal_length[0] = 0
        self._chain.make_room()

    def _check_settled(self) -> None:
        if self._is_open:
            raise InputError("a move must keep or undo each proposal")

    def _site(self, name: str) -> tuple:
        if not isinstance(name, str):
            raise InputError("name the site last, as in propose(entries, values, site='topics')")
        if name not in self._sites:
            raise InputError(
                f"a move can read and change the sites {', '.join(self._sites)}, but not '{name}'"
            )
        return self._sites[name]


def _log_plain(
    group: LayerGroup, weights: tuple, entries: NDArray, new: NDArray, old: NDArray
) -> float:
    """Return the log ratio of the tabulated sites, or -inf for a split or barred block."""
    allowed, first_allowed, table = weights
    owners = group.finest.block_of_item[np.searchsorted(group.entries, entries)]
    blocks, first, index, sizes = np.unique(owners, True, True, True)
    is_whole = np.array_equal(sizes, group.finest.sizes[blocks]) and np.all(
        new == new[first][index]
    )
    if not (is_whole and allowed[first_allowed[blocks] + new[first]].all()):
        return -np.inf
    if not len(table):
        return 0.0
    rows = table.reshape(len(group.finest.sizes), -1)
    return float(np.sum(rows[blocks, new[first]] - rows[blocks, old[first]], dtype=float))
