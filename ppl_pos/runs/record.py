"""All that a run knows: what its fit found, and the draws behind that."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import xarray as xr

from ppl_pos.runs.findings import (
    Findings,
    as_damage,
    read_findings,
    read_manifest,
    write_findings,
    write_manifest,
)
from ppl_pos.runs.folder import regular_file
from ppl_pos.runs.posterior_file import POSTERIOR, read_posterior, write_posterior
from ppl_pos.runs.recipe import Recipe
from ppl_pos.runtime.checks import checked_entry
from ppl_pos.runtime.no_likelihood import for_arviz


@dataclass(frozen=True, eq=False)
class Record(Findings):
    posterior: xr.DataTree
    verdict: str
    recipe: Recipe = field(default_factory=Recipe)

    @cached_property
    def posterior_for_arviz(self) -> xr.DataTree:
        return for_arviz(self.posterior)


def write_record(record: Record, folder: Path) -> None:
    write_findings(record, folder)
    write_posterior(record.posterior, folder)
    write_manifest(folder, settings=record.settings, verdict=record.verdict)


def read_record(folder: Path) -> Record:
    found, manifest = read_findings(folder), read_manifest(folder, "fit")
    sizes = found.settings["chains"], len(found.corpus.lengths)
    with as_damage(folder):
        posterior = read_posterior(regular_file(folder / POSTERIOR), *sizes)
        verdict = checked_entry(manifest, "verdict", str)
    return Record(**vars(found), posterior=posterior, verdict=verdict)
