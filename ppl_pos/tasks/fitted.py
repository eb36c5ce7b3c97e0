"""A fitted segmenter, aligner or parser, and its run folder (see docs/reference/runs.md)."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np

from ppl_pos.corpus.reading import PathLike
from ppl_pos.corpus.templates import name_of
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import check_destination, discard_checkpoint, writing
from ppl_pos.runs.run_files import ARRAYS, MODEL, read_manifest, reading, write_manifest
from ppl_pos.runtime.checks import checked_entry, require
from ppl_pos.tasks.choices import Features, resolve
from ppl_pos.tasks.multinomial import FittedMultinomial


class Fitted:
    """What a segmenter, an aligner and a parser share: settings, tables, saving and loading."""

    _command: ClassVar[str]
    _built_in: ClassVar[Any]  # gives the templates by name, from the settings and what is known

    def __init__(
        self, settings: dict[str, Any], known: dict[str, Any], tables: dict[str, Any]
    ) -> None:
        """known: as JSON, whatever else it takes to score new data."""
        self._settings = {"version": version("ppl-pos")} | settings
        self._known, self._tables = known, tables

    @staticmethod
    def _check_saved(settings: dict[str, Any], known: dict[str, Any]) -> dict[str, int | None]:
        """Check a saved run's entries, and return its tables' names with any fixed sizes."""
        raise NotImplementedError

    @staticmethod
    def _kind_of_table(name: str, description: Any) -> Any:
        return FittedMultinomial

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings of the fit, and the `objective` that it reached, as a read-only mapping."""
        return MappingProxyType(self._settings)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the segmenter, aligner or parser to a folder that `load` can open.

        Args:
            folder: A new or empty folder.
            overwrite: Whether to replace a run that is already in the folder.

        Examples:
            >>> from ppl_pos.alignment import Aligner
            >>> lines = ["the house ||| la casa", "the dog ||| el perro", "a house ||| una casa"]
            >>> aligner = Aligner.fit(lines, features="none", progress=False)
            >>> aligner.save("aligner")
            >>> Aligner.load("aligner").align(["the house ||| la casa"])
            [[(0, 0), (1, 1)]]
        """
        check_destination(Path(folder), overwrite)
        tables, arrays = {}, dict[str, Any]()
        for name, table in self._tables.items():
            table_arrays: dict[str, Any] = {}
            tables[name] = table.describe(table_arrays)
            arrays |= {f"{name}.{key}": array for key, array in table_arrays.items()}
        with writing(Path(folder), overwrite) as staging:
            np.savez(staging / ARRAYS, **arrays)
            (staging / MODEL).write_text(
                json.dumps({"known": self._known, "tables": tables}), encoding="ascii"
            )
            write_manifest(staging, command=self._command, settings=self._settings)
        discard_checkpoint(Path(folder))

    @classmethod
    def load(cls, folder: PathLike, *, features: Features = ()) -> Self:
        """Open a saved segmenter, aligner or parser, as an instance of the class it was saved from.

        Args:
            folder: A folder written by `save`.
            features: Any templates of your own that it was fitted with, since a run stores no code.

        Examples:
            >>> from ppl_pos.segmentation import Segmenter
            >>> lines = ["the dog", "a dog", "the cat", "a cat", "dog", "cat"]
            >>> segmenter = Segmenter.fit(lines, features="none", sweeps=20, progress=False)
            >>> segmenter.save("segmenter")
            >>> Segmenter.load("segmenter").segment(["thecat"])
            ['the cat']
        """
        path, given = Path(folder), resolve(features, {})
        manifest = read_manifest(path, cls._command)
        with reading(path) as (model, arrays):
            settings = checked_entry(manifest, "settings", dict)
            known, described = (checked_entry(model, key, dict) for key in ("known", "tables"))
            sizes = cls._check_saved(settings, known)
            require(described.keys() == sizes.keys(), f"its tables are not {', '.join(sizes)}")
            require(known.keys().isdisjoint(settings), "a setting is given twice")
            code = cls._built_in(settings | known) | {name_of(t): t for t in given}
            tables = {}
            for name, size in sizes.items():
                table_arrays = {
                    k.partition(".")[2]: a for k, a in arrays.items() if k.startswith(f"{name}.")
                }
                kind = cls._kind_of_table(name, described[name])
                tables[name] = table = kind.rebuild(described[name], table_arrays, code)
                require(size in (None, len(table.log_probs)), f"'{name}' has the wrong size")
            unused = set(map(name_of, given)) - set(checked_entry(settings, "features", list[str]))
        if unused:
            raise InputError(f"{folder} was not fitted with the template {unused.pop()}")
        return cls(settings, known, tables)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} with {', '.join(self.settings['features']) or 'no features'}>"
        )
