"""Running a Hugging Face model over words. Only this module imports `transformers`."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.errors import InputError
from ppl_pos.runtime.console import is_live
from ppl_pos.runtime.forking import leave_torch_threads

_LONGEST_WINDOW = 256  # pieces; attention is quadratic, and syntax is local
_PIECES_AT_ONCE = 2048
_TOKENS_AT_ONCE = 4096  # whose sentences are sorted by length, so that batches need little padding
_MODEL_FILES = (".json", ".safetensors", ".bin", ".model", ".txt")


class Window(NamedTuple):
    """A span of pieces that the model reads, and the part of it whose vectors are used."""

    read: slice
    used: slice


class Transformer:
    """The lower half of a model's layers, which is where parts of speech show best.

    Attributes:
        name: Its name on the hub, or the absolute path of its folder.
        revision: Its commit on the hub, or a digest of the folder's files.
    """

    def __init__(self, name: str, revision: str | None, device: str) -> None:
        """revision: the one that is needed, or None for the present one."""
        self._torch, self._library = _imported()
        self.name, self._device = name, _checked_device(self._torch, device)
        self._options: dict[str, Any] = {"trust_remote_code": False}
        if not (is_folder := os.path.isdir(name)):  # noqa: PTH112, which raises on a long name
            self._options["revision"] = revision
        with self._loading():
            self._config = self._library.AutoConfig.from_pretrained(name, **self._options)
            self.revision = _digest_of(Path(name)) if is_folder else self._commit()
        if revision not in (None, self.revision):
            raise InputError(
                f"the encoder in {name} has changed since the run was fitted: put its files back, "
                "or fit the run again"
            )
        self._options |= {} if is_folder else {"revision": self.revision}

    def vectors(self, text: NumberedText) -> Iterator[NDArray[np.float32]]:
        """Yield [tokens, width] vectors in the text's order, some whole sentences at a time.

        A token's vector is the mean over its pieces.
        """
        leave_torch_threads()
        ends = np.cumsum(text.lengths, dtype=np.int64)
        cuts = np.flatnonzero(np.diff(ends // _TOKENS_AT_ONCE)) + 1
        for lengths, block_ends in zip(
            np.split(text.lengths, cuts), np.split(ends, cuts), strict=True
        ):
            ids = text.ids[block_ends[0] - lengths[0] : block_ends[-1]]
            words = self._pieces([text.forms[number] for number in ids.tolist()])
            sizes = np.array(list(map(len, words)))
            starts = np.append(0, np.cumsum(sizes))
            bounds = starts[np.append(0, np.cumsum(lengths))].tolist()
            states = self._states(np.concatenate(words), bounds)
            means = np.repeat(1 / sizes, sizes).astype(np.float32), np.arange(starts[-1]), starts
            yield sparse.csr_array(means) @ states

    def _pieces(self, words: Sequence[str]) -> list[list[int]]:
        """Split each word alone. One that the tokenizer drops, as some do, is an unknown piece."""
        tokenizer, distinct = self._tokenizer, list(dict.fromkeys(words))
        found = tokenizer(
            [[word] for word in distinct],
            is_split_into_words=True, add_special_tokens=False, verbose=False,
        )  # fmt: skip
        pieces = dict(zip(distinct, found["input_ids"], strict=True))
        return [pieces[word] or [tokenizer.unk_token_id or 0] for word in words]

    def _states(self, pieces: NDArray, bounds: Sequence[int]) -> NDArray[np.float32]:
        """Return [pieces, width] the model's output. bounds: where sentences start and end."""
        (opening, closing), limit = self._marks, self._limit
        size = limit - len(opening) - len(closing)
        spans = pairwise(bounds)
        waiting = [window for start, end in spans for window in windows(start, end, size)]
        waiting.sort(key=lambda window: window.read.start - window.read.stop)
        places, states = [], []
        while waiting:
            count = max(_PIECES_AT_ONCE // (len(pieces[waiting[0].read]) + limit - size), 1)
            batch, waiting = waiting[:count], waiting[count:]
            outputs = self._run([[*opening, *pieces[read].tolist(), *closing] for read, _ in batch])
            for (read, used), output in zip(batch, outputs, strict=True):
                places.append(np.arange(used.start, used.stop))
                states.append(output[places[-1] - read.start + len(opening)])
        return np.concatenate(states)[np.argsort(np.concatenate(places))]

    def _run(self, rows: list[list[int]]) -> NDArray[np.float32]:
        """Return [rows, longest, width]. The longest row comes first."""
        is_real = np.arange(len(rows[0])) < np.array(list(map(len, rows)))[:, None]
        ids = np.full(is_real.shape, self._tokenizer.pad_token_id or 0)
        ids[is_real] = np.concatenate(rows)
        model, torch = self._model, self._torch
        inputs = [torch.as_tensor(array, device=self._device).long() for array in (ids, is_real)]
        try:
            with torch.inference_mode():
                output = model(input_ids=inputs[0], attention_mask=inputs[1]).last_hidden_state
        except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise InputError(f"the encoder {self.name} fails on the text: {error}") from error
        return output.cpu().numpy()

    @cached_property
    def _tokenizer(self) -> Any:
        # With split_special_tokens, "<s>" in a text is three characters like any others.
        options = self._options | {"add_prefix_space": True, "split_special_tokens": True}
        with self._loading():
            tokenizer = self._library.AutoTokenizer.from_pretrained(self.name, **options)
            if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
                raise ValueError("the files of its tokenizer are missing")
        return tokenizer

    @cached_property
    def _marks(self) -> tuple[list[int], list[int]]:
        """The pieces that the model expects before and after a sentence."""
        example = self._tokenizer("a", return_special_tokens_mask=True)
        first, last = np.flatnonzero(np.equal(example["special_tokens_mask"], 0))[[0, -1]]
        return example["input_ids"][:first], example["input_ids"][last + 1 :]

    @property
    def _limit(self) -> int:
        """The most pieces in a row. RoBERTa numbers its positions from 2."""
        positions = getattr(self._config, "max_position_embeddings", 0) - 2
        limits = (_LONGEST_WINDOW, self._tokenizer.model_max_length, positions)
        return int(min(limit for limit in limits if limit > 0))

    @cached_property
    def _model(self) -> Any:
        config = self._config
        with self._loading():
            config.num_hidden_layers = -(-config.num_hidden_layers // 2)
            model, report = self._library.AutoModel.from_pretrained(
                self.name, config=config, dtype=self._torch.float32, output_loading_info=True,
                attn_implementation="eager",  # a model's files can name one that is downloaded
                **self._options,
            )  # fmt: skip
            if missing := [key for key in report["missing_keys"] if "pooler" not in key]:
                raise ValueError(f"its files lack weights, such as {min(missing)}")
            model = model.get_encoder() if config.is_encoder_decoder else model
            return model.to(self._device).eval()

    def _commit(self) -> str:
        """Return the commit that the hub's client has taken the configuration from."""
        revision = self._options["revision"]
        file = self._library.utils.cached_file(self.name, "config.json", revision=revision)
        return Path(file).parent.name

    @contextmanager
    def _loading(self) -> Iterator[None]:
        """Keep the library from listing the layers that are left out, and explain its errors."""
        logging = self._library.utils.logging
        level = logging.get_verbosity()
        hides_bars = logging.is_progress_bar_enabled() and not is_live()
        logging.set_verbosity_error()
        if hides_bars:
            logging.disable_progress_bar()
        try:
            yield
        except Exception as error:  # the hub, the formats and each architecture have their own
            raise InputError(_explained(self.name, error)) from error
        finally:
            logging.set_verbosity(level)
            if hides_bars:
                logging.enable_progress_bar()


def load_transformer(
    name: str, revision: str | None = None, device: str | None = None
) -> Transformer:
    """Open a model by its name or folder. Its weights are read when they are first needed."""
    if not isinstance(name, str | os.PathLike) or not (name := os.fspath(name)):
        raise InputError(f"encoder takes the name of a model or a folder, not {name!r}")
    if os.path.isdir(name):  # noqa: PTH112, which raises on a long name
        name = os.path.abspath(name)  # noqa: PTH100, since a link may lead to a newer place later
    elif name.startswith((".", "~")) or Path(name).is_absolute():
        advice = '. If it has moved, change "encoder" in the run\'s manifest.json' * bool(revision)
        raise InputError(f"there is no folder {name} with an encoder{advice}")
    return (_cached_transformer if revision else Transformer)(name, revision, device or "cpu")


_cached_transformer = lru_cache(1)(Transformer)  # a run tags many texts


def windows(start: int, end: int, size: int) -> list[Window]:
    """Cover a sentence with windows that overlap by half. A piece is used where it is central."""
    firsts = [*range(start, end - size, max(size // 2, 1)), max(end - size, start)]
    middles = [(first + later + size) // 2 for first, later in pairwise(firsts)]
    spans = zip(firsts, [start, *middles], [*middles, end], strict=True)
    return [Window(slice(first, min(first + size, end)), slice(*used)) for first, *used in spans]


def _imported() -> tuple[Any, Any]:
    try:
        import torch
        import transformers
    except ImportError as error:
        raise InputError(
            f"an encoder needs {error.name}: in a clone of ppl-pos, run pip install '.[encoder]'"
        ) from None
    return torch, transformers


def _checked_device(torch: Any, name: str) -> Any:
    try:
        return torch.ones(1, device=name).cpu().to(name).device
    except Exception as error:  # each backend has its own
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"torch cannot use the device {name!r}: {cause}") from None


def _digest_of(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in sorted(folder.iterdir()):
        if path.suffix in _MODEL_FILES and path.is_file():
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return f"sha256:{digest.hexdigest()[:40]}"


def _explained(name: str, error: Exception) -> str:
    if "trust_remote_code" in str(error):
        return f"the encoder {name} needs code of its own, and ppl-pos never runs a model's code"
    cause = str(error).strip().partition("\n")[0]
    return (
        f"the encoder {name} cannot be loaded. Check that this is the exact name of a text model "
        "on the Hugging Face hub, such as FacebookAI/xlm-roberta-base, or a folder that holds one. "
        f"The cause: {cause}"
    )
