"""What a fit leaves in its folder as it goes, so that it can be resumed or extended."""

import hashlib
import json
import threading
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.fitting.snapshot import Snapshot, check_plan, read_snapshot, write_snapshot
from ppl_pos.runs.folder import (
    CHECKPOINT,
    PLAN,
    check_free,
    discard_checkpoint,
    has_checkpoint,
    is_run,
)
from ppl_pos.runtime.files import PARTIAL, replacing

CHECKPOINT_SECONDS = 30.0
CLUSTER_SECONDS = 120.0  # each segment on a worker starts by compiling
SWEEPING_PER_WRITING = 30  # on a slow disk, checkpoints come less often

_VERSION = 1  # a snapshot holds the sampler's own arrays, so a change needs a migration
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, StopIteration, zipfile.BadZipFile)


class Schedule(NamedTuple):
    chains: int
    sweeps: int  # warm-up included
    seed: int
    warmup: int


class Identity(NamedTuple):
    """All that decides a fit's draws, but for its schedule."""

    settings: dict[str, Any]
    digests: dict[str, str]  # of the text, the dictionary and the program's structure
    densities: list[float]  # the program at one point, which tells its priors from others

    @classmethod
    def of(
        cls, settings: dict, corpus: Corpus, dictionary: dict, program: tuple[str, list[float]]
    ) -> "Identity":
        text = hashlib.sha256(json.dumps(corpus.vocabulary).encode())
        for array in corpus._training_data():
            text.update(np.ascontiguousarray(array).data)
        listed = hashlib.sha256(json.dumps(dictionary, sort_keys=True).encode())
        digests = {
            "text": text.hexdigest(),
            "dictionary": listed.hexdigest(),
            "program": program[0],
        }
        return cls(settings, digests, program[1])

    def difference(self, saved: "Identity") -> str | None:
        if self.digests["text"] != saved.digests["text"] and (
            self.settings["case"] == saved.settings["case"]
        ):
            return "another text" + ", or other extra text" * ("extra_sentences" in saved.settings)
        for name in saved.settings | self.settings:
            if (then := saved.settings.get(name)) != (now := self.settings.get(name)):
                return f"{name}={then!r}, not {now!r}"
        for name, digest in self.digests.items():
            if digest != saved.digests[name]:
                has_vectors = name == "program" and "vectors" in saved.settings
                return "other vectors" if has_vectors else f"another {name}"
        ours, theirs = self.densities, saved.densities
        same = len(ours) == len(theirs) and np.allclose(ours, theirs, 1e-5, 1e-5, equal_nan=True)
        return None if same else "other priors in its program"


class _Plan(NamedTuple):
    identity: Identity
    schedule: Schedule
    finished: bool = False
    drifting: bool = False  # whether some chain of the finished run had not settled


class Checkpoint:
    """Nothing is written until there is something to keep."""

    def __init__(self, folder: Path, plan: _Plan, *, resumed: bool, overwrite: bool) -> None:
        self._folder, self._plan, self._overwrite = folder, plan, overwrite
        self.resumed, self.schedule, self.finished = resumed, plan.schedule, plan.finished
        self._owner = hashlib.sha256(json.dumps(plan.identity).encode()).hexdigest()
        self._claiming, self._claimed, self._warned = threading.Lock(), False, False

    @classmethod
    def fresh(
        cls, folder: Path, identity: Identity, schedule: Schedule, overwrite: bool
    ) -> "Checkpoint":
        """The very fit that was cut off here goes on, since it would give the same run."""
        if not overwrite and (saved := _read_plan(folder)):
            if identity.difference(saved.identity) or schedule != saved.schedule:
                raise InputError(
                    f"{folder} holds another fit that was not finished: choose another folder, "
                    "repeat that fit's command, or --overwrite it"
                )
            return cls(folder, saved._replace(finished=False), resumed=True, overwrite=True)
        return cls(folder, _Plan(identity, schedule), resumed=False, overwrite=overwrite)

    @classmethod
    def resume(
        cls, folder: Path, identity: Identity, schedule: Schedule, given: dict[str, bool]
    ) -> "Checkpoint":
        """given: whether the user set the chains and the sweeps. If not, the saved ones hold."""
        saved = _read_plan(folder)
        if saved is None:
            if is_run(folder):
                raise InputError(
                    f"cannot resume: {folder} has no {CHECKPOINT} folder. To start from its "
                    f"classes, fit to another folder with --init {folder}"
                )
            return cls.fresh(folder, identity, schedule, overwrite=False)
        if difference := identity.difference(saved.identity):
            raise InputError(f"cannot resume: {folder} was fitted with {difference}")
        old = saved.schedule
        new = old._replace(
            seed=schedule.seed, **{n: getattr(schedule, n) for n in given if given[n]}
        )
        for name in ("chains", "seed", *["sweeps"] * (new.sweeps < old.sweeps)):
            if (then := getattr(old, name)) != (now := getattr(new, name)):
                raise InputError(
                    f"cannot resume: {folder} was fitted with {name}={then}, not {now}"
                )
        if new == old:
            plan = saved._replace(finished=saved.finished and is_run(folder))
        else:  # draws from a chain that was still on its way are no sample of the posterior
            plan = _Plan(saved.identity, new._replace(warmup=old.sweeps) if saved.drifting else new)
        return cls(folder, plan, resumed=True, overwrite=True)

    def snapshot(self, chain: int) -> Snapshot | None:
        path = self.path(chain)
        if not (self.resumed and path.exists()):
            return None
        try:
            with path.open("rb") as file:
                return read_snapshot(self._owner, file)
        except _DAMAGE as error:
            raise InputError(
                f"{path} is damaged ({error}): delete it, and that chain starts again"
            ) from error

    def keep(self, chain: int, snapshot: Snapshot) -> None:
        """A failure is no reason to stop: the disk may have room again when the run is written."""
        try:
            self._claim()
            with replacing(self.path(chain)) as file:
                write_snapshot(snapshot, self._owner, file)
        except (OSError, InputError) as error:
            self._warn(error)

    def finish(self, drifting: bool) -> None:
        """Call it once the run is in the folder."""
        self._plan, self._overwrite = self._plan._replace(finished=True, drifting=drifting), True
        try:
            self._claim()
            self._write_plan()
        except (OSError, InputError) as error:
            self._warn(error)

    def _claim(self) -> None:
        with self._claiming:
            if self._claimed:
                return
            if not self.resumed:
                check_free(self._folder, self._overwrite)
                if has_checkpoint(self._folder) and not self._overwrite:
                    raise InputError("another fit has taken the folder")
                discard_checkpoint(self._folder)
            (self._folder / CHECKPOINT).mkdir(parents=True, exist_ok=True)
            for leftover in (self._folder / CHECKPOINT).glob(f"*{PARTIAL}"):
                leftover.unlink()
            self._write_plan()
            self._claimed = True

    def _write_plan(self) -> None:
        plan = self._plan
        parts = {"identity": plan.identity._asdict(), "schedule": plan.schedule._asdict()}
        with replacing(self._folder / CHECKPOINT / PLAN) as file:
            file.write(json.dumps({"version": _VERSION} | plan._asdict() | parts).encode())

    def path(self, chain: int) -> Path:
        return self._folder / CHECKPOINT / f"chain-{chain}.npz"

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned, cause = True, getattr(error, "strerror", None) or error
            message = f"cannot write a checkpoint to {self._folder} ({cause}); earlier ones stay"
            warnings.warn(message, stacklevel=2)


def saved_identity(folder: Path) -> Identity | None:
    """That of the fit that the folder has a checkpoint of, if any."""
    plan = _read_plan(folder)
    return plan.identity if plan else None


def saved_settings(folder: Path) -> dict[str, Any]:
    return identity.settings if (identity := saved_identity(folder)) else {}


def saved_schedule(folder: Path) -> Schedule | None:
    plan = _read_plan(folder)
    return plan.schedule if plan else None


def _read_plan(folder: Path) -> _Plan | None:
    if not has_checkpoint(folder):
        return None
    try:
        fields = json.loads((folder / CHECKPOINT / PLAN).read_bytes())
        if fields["version"] != _VERSION:
            raise ValueError("it was written by another release of ppl-pos")
        del fields["version"]
        check_plan(fields)
        identity, schedule = Identity(**fields.pop("identity")), Schedule(**fields.pop("schedule"))
        return _Plan(identity, schedule, **fields)
    except _DAMAGE as error:
        raise InputError(
            f"cannot use the checkpoint in {folder}: {error}. --overwrite starts again"
        ) from error
