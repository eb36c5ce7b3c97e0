"""What a fit leaves in its folder as it goes, so that it can be resumed or extended."""

import hashlib
import json
import threading
import warnings
import zipfile
from pathlib import Path
from typing import IO, Annotated, Any

import msgspec
import numpy as np
from msgspec.structs import astuple, replace

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import (
    CHECKPOINT,
    PLAN,
    check_free,
    discard_checkpoint,
    has_checkpoint,
    is_run,
)
from ppl_pos.runs.legacy import PLAN_VERSION, OriginalSettings, is_same_program, upgrade_plan
from ppl_pos.runs.run_files import read_manifest
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.checkpointer import Snapshot
from ppl_pos.runtime.checks import Natural, Positive, checked_entry, read_arrays, require
from ppl_pos.runtime.files import is_partial, replacing, sweep

_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, StopIteration, zipfile.BadZipFile)


class Schedule(msgspec.Struct, frozen=True):
    """The number and length of a fit's chains, and their seed."""

    chains: Annotated[int, msgspec.Meta(ge=1, le=2**16)]
    sweeps: Positive  # warm-up included
    seed: Natural
    warmup: Natural

    @classmethod
    def of(cls, spec: FitSpec) -> "Schedule":
        return cls(spec.chains, spec.sweeps, spec.seed, spec.sweeps // 2)


class FitFingerprint(msgspec.Struct, frozen=True):
    """All that decides a fit's draws, but for its schedule."""

    settings: dict[str, Any]
    digests: dict[str, str]  # of the text, the dictionary and the program's structure
    densities: list[float]  # the program at one point, which tells its priors from others

    @classmethod
    def of(
        cls, spec: FitSpec, corpus: Corpus, program: tuple[str, list[float]]
    ) -> "FitFingerprint":
        text = hashlib.sha256(json.dumps(corpus.vocabulary).encode())
        for array in corpus._training_data():
            text.update(np.ascontiguousarray(array).data)
        listed = hashlib.sha256(json.dumps(spec.dictionary, sort_keys=True).encode())
        digests = {
            "text": text.hexdigest(),
            "dictionary": listed.hexdigest(),
            "program": program[0],
        }
        return cls(spec.identity, digests, program[1])


class CheckpointPlan(msgspec.Struct, frozen=True):
    """Says which fit a checkpoint's snapshots belong to. This is the schema of plan.json."""

    version: int  # it stays as the fit began, since the identity does
    identity: FitFingerprint
    schedule: Schedule
    finished: bool
    drifting: bool  # whether some chain of the finished run had not settled

    @property
    def owner(self) -> str:
        """The digest that its snapshots carry, which is of the identity as first written."""
        return hashlib.sha256(json.dumps(astuple(self.identity)).encode()).hexdigest()

    @property
    def begun(self) -> OriginalSettings:
        """How the fit began, in today's terms."""
        settings, digests, _ = astuple(self.identity)
        begun = upgrade_plan(self.version, settings, digests, self.schedule.sweeps)
        # With a dictionary, the default once left no spare classes.
        return begun._replace(defaults={**begun.defaults, "num_tags": settings.get("num_tags")})

    def difference(self, fit: FitFingerprint) -> str | None:
        """Say what the saved fit had that another lacks, or return None if they are the same."""
        (settings, unknown, _), saved = self.begun, self.identity
        if fit.settings["case"] == settings["case"]:  # or else the same words look different
            if fit.digests["text"] != saved.digests["text"]:
                return "another text" + ", or other extra text" * ("extra_sentences" in settings)
            if fit.digests["dictionary"] != saved.digests["dictionary"]:
                return "another dictionary"
        for name in settings | fit.settings:
            then, now = settings.get(name), fit.settings.get(name)
            if then != now and name not in unknown:
                return f"{name}={then!r}, not {now!r}"
        if not is_same_program(self.version, saved.digests["program"], fit.digests["program"]):
            return "other vectors" if "vectors" in settings else "another program"
        ours, theirs = fit.densities, saved.densities
        same = len(ours) == len(theirs) and np.allclose(ours, theirs, 1e-5, 1e-5, equal_nan=True)
        return None if same else "other priors in its program"


class Checkpoint:
    """A fit's plan and snapshots in its folder. Nothing is written until a snapshot is kept."""

    def __init__(
        self, folder: Path, plan: CheckpointPlan, *, resumed: bool, overwrite: bool
    ) -> None:
        self._folder, self._plan, self._overwrite = folder, plan, overwrite
        self.resumed, self.schedule, self.finished = resumed, plan.schedule, plan.finished
        self._claiming, self._claimed, self._warned = threading.Lock(), False, False

    @classmethod
    def fresh(
        cls, folder: Path, identity: FitFingerprint, schedule: Schedule, overwrite: bool
    ) -> "Checkpoint":
        """Start a checkpoint. If this very fit was cut off here, it goes on, to the same result."""
        if not overwrite and (saved := read_plan(folder)):
            if saved.difference(identity) or schedule != saved.schedule:
                raise InputError(
                    f"{folder} holds another fit that was not finished: choose another folder, "
                    "repeat that fit's command, or --overwrite it"
                )
            return cls(folder, replace(saved, finished=False), resumed=True, overwrite=True)
        plan = CheckpointPlan(PLAN_VERSION, identity, schedule, finished=False, drifting=False)
        return cls(folder, plan, resumed=False, overwrite=overwrite)

    @classmethod
    def resume(cls, folder: Path, identity: FitFingerprint, schedule: Schedule) -> "Checkpoint":
        """Go on with the fit in the folder, perhaps for more sweeps."""
        saved = read_plan(folder)
        if saved is None:
            if is_run(folder):
                raise InputError(
                    f"cannot resume: {folder} has no {CHECKPOINT} folder. To start from its "
                    f"classes, fit to another folder with --init {folder}"
                )
            return cls.fresh(folder, identity, schedule, overwrite=False)
        if difference := saved.difference(identity):
            raise InputError(f"cannot resume: {folder} was fitted with {difference}")
        old, new = saved.schedule, replace(schedule, warmup=saved.schedule.warmup)
        if new.sweeps < old.sweeps and not saved.finished and is_run(folder):
            if new.sweeps < (reached := cls(folder, saved, resumed=True, overwrite=True).reached()):
                raise InputError(
                    f"cannot resume: {folder} was being extended, and has reached {reached} sweeps"
                )
            saved = replace(saved, schedule=(old := replace(old, sweeps=new.sweeps)))
        for name in ("chains", "seed", *["sweeps"] * (new.sweeps < old.sweeps)):
            if (then := getattr(old, name)) != (now := getattr(new, name)):
                raise InputError(
                    f"cannot resume: {folder} was fitted with {name}={then}, not {now}"
                )
        if new == old:
            plan = replace(saved, finished=saved.finished and is_run(folder))
        else:  # draws from a chain that was still on its way are no sample of the posterior
            new = replace(new, warmup=old.sweeps) if saved.drifting else new
            plan = replace(saved, schedule=new, finished=False, drifting=False)
        return cls(folder, plan, resumed=True, overwrite=True)

    def reached(self) -> int:
        """Return the fewest sweeps that an extension which was cut off can end with."""
        settings = checked_entry(read_manifest(self._folder, "fit"), "settings", dict)
        snapshots = filter(None, map(self.snapshot, range(self.schedule.chains)))
        finished = checked_entry(settings, "sweeps", Positive)
        return max(finished, self.schedule.warmup + 1, *(snapshot.sweeps for snapshot in snapshots))

    def snapshot(self, chain: int) -> Snapshot | None:
        """Read a chain's last snapshot, if the fit is resumed and has one."""
        path = self.path(chain)
        if not (self.resumed and path.exists()):
            return None
        try:
            with path.open("rb") as file:
                return _read_snapshot(self._plan.owner, file)
        except _DAMAGE as error:
            raise InputError(
                f"{path} is damaged ({error}): delete it, and that chain starts again"
            ) from error

    def keep(self, chain: int, snapshot: Snapshot) -> None:
        """Write a chain's snapshot. A failure only warns: the disk may have room again later."""
        try:
            self._claim()
            with replacing(self.path(chain)) as file:
                _write_snapshot(snapshot, self._plan.owner, file)
        except (OSError, InputError) as error:
            self._warn(error)

    def finish(self, drifting: bool) -> None:
        """Mark the fit as finished, once its run is in the folder."""
        self._plan, self._overwrite = replace(self._plan, finished=True, drifting=drifting), True
        try:
            self._claim()
            self._write_plan()
        except (OSError, InputError) as error:
            self._warn(error)

    def _claim(self) -> None:
        """Take the folder for this fit and write the plan, before the first snapshot."""
        with self._claiming:
            if self._claimed:
                return
            if not self.resumed:
                check_free(self._folder, self._overwrite)
                if has_checkpoint(self._folder) and not self._overwrite:
                    raise InputError("another fit has taken the folder")
                discard_checkpoint(self._folder)
            (self._folder / CHECKPOINT).mkdir(parents=True, exist_ok=True)
            sweep(self._folder / CHECKPOINT, is_partial)
            self._write_plan()
            self._claimed = True

    def _write_plan(self) -> None:
        with replacing(self._folder / CHECKPOINT / PLAN) as file:
            file.write(json.dumps(msgspec.to_builtins(self._plan)).encode())

    def path(self, chain: int) -> Path:
        return self._folder / CHECKPOINT / f"chain-{chain}.npz"

    def _warn(self, error: Exception) -> None:
        if not self._warned:
            self._warned, cause = True, getattr(error, "strerror", None) or error
            message = f"cannot write a checkpoint to {self._folder} ({cause}); earlier ones stay"
            warnings.warn(message, stacklevel=2)


def read_plan(folder: Path) -> CheckpointPlan | None:
    """Return the plan of the fit that the folder has a checkpoint of, if any."""
    if not has_checkpoint(folder):
        return None
    try:
        fields = json.loads((folder / CHECKPOINT / PLAN).read_bytes())
        require(fields["version"] in range(1, PLAN_VERSION + 1), "a later ppl-pos wrote it")
        plan = msgspec.convert(fields, CheckpointPlan)
        checked_entry(plan.begun.settings, "case", str)
        for name in ("text", "dictionary", "program"):
            checked_entry(plan.identity.digests, name, str)
        require(plan.schedule.warmup < plan.schedule.sweeps, "its schedule is impossible")
        return plan
    except _DAMAGE as error:
        raise InputError(
            f"cannot use the checkpoint in {folder}: {error}. --overwrite starts again"
        ) from error


def _write_snapshot(snapshot: Snapshot, owner: str, file: IO[bytes]) -> None:
    """Write an .npz file: an index in JSON, the counts, the history, the draws and the state."""
    names = {group: list(arrays) for group, arrays in snapshot.history.items()}
    drawn = {"draws": list(snapshot.draws)} if snapshot.draws else {}
    index = json.dumps({"owner": owner, "warmup": snapshot.warmup, "history": names} | drawn)
    history = [array for arrays in snapshot.history.values() for array in arrays.values()]
    np.savez(
        file, np.array(index), snapshot.counts, *history, *snapshot.draws.values(), *snapshot.state
    )


def _read_snapshot(owner: str, file: IO[bytes]) -> Snapshot:
    arrays = iter(read_arrays(file).values())
    index, counts = json.loads(str(next(arrays))), next(arrays)
    require(checked_entry(index, "owner", str) == owner, "it belongs to another fit")
    groups = checked_entry(index, "history", dict[str, list[str]])
    history = {group: {name: next(arrays) for name in names} for group, names in groups.items()}
    draws = {number: next(arrays) for number in checked_entry(index, "draws", list[Natural], [])}
    return Snapshot(list(arrays), history, counts, checked_entry(index, "warmup", Natural), draws)
