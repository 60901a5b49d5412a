"""The saved state of an optimisation: a shard from each rank, and a manifest that appears only once they all have."""

import json
import time
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from wolbfem.results.folder import RESTART, clear_state
from wolbfem.support.arrays import Array, Indices
from wolbfem.support.errors import InputError
from wolbfem.support.files import replacing, write_text, writing
from wolbfem.support.log import log
from wolbfem.support.parallel import Comm, largest, on_root, shared_failure

RESTART_VERSION = 1
Identity = dict[str, str]  # what makes two runs the same problem, by scenario key
#: In an identity: the files that those of the scenario bring with them.
COMPANION_FILES = "the content of the files that its inputs name"
#: In an identity: how the keys begin for the parts of a user's model, and for the values of Python functions.
MODEL_PART, FUNCTION_VALUES = "the model's ", "the function for "
#: In an identity: the digest of a user's model that older states hold in place of its parts.
LEGACY_MODEL = "the custom model"
#: In an identity: that the town's mesh has a lattice.
LATTICE = "domain.lattice"
_LEAST_PAUSE, _PAUSE_IN_SAVES = 1.0, 30  # in seconds, and in the time of one: saving takes at most a thirtieth of a run
_MOST_NAMED_CHANGES = 6  # so that the message stays a few lines long
# What older states lack, by how its keys begin.
_NEWER_KEYS = {
    COMPANION_FILES: "included files or sidecars",
    MODEL_PART: "the model's attributes, defaults or outputs",
    FUNCTION_VALUES: "the scenario's Python functions",
}


def refuse_other_scenario(folder: Path, saved: Identity, current: Identity) -> None:
    """Raise an error that names what differs, in all that the saved state can tell."""
    ignored = [LEGACY_MODEL] if any(key.startswith(MODEL_PART) for key in saved) else []
    for beginning in _NEWER_KEYS:
        if not any(key.startswith(beginning) for key in saved):
            ignored += [key for key in current if key.startswith(beginning)]
    keys = [key for key in {**saved, **current} if key not in ignored]
    if differing := [key for key in keys if saved.get(key) != current.get(key)]:
        saved = {LATTICE: "false"} | saved
        changes = [
            f"{key} has changed"
            if key.startswith((*_NEWER_KEYS, LEGACY_MODEL))
            else f"{key} was {saved.get(key, 'its default')[:40]}"
            for key in differing[:_MOST_NAMED_CHANGES]
        ]
        raise InputError(
            f"{folder}: its saved state is from a different scenario ({'; '.join(changes)}). Use --overwrite instead."
        )
    for beginning, subject in _NEWER_KEYS.items():
        if any(key.startswith(beginning) and current.get(key) for key in ignored):
            log.warning("The saved state does not tell whether %s have changed since.", subject)


class Restart:
    """Saves the stages of an optimisation by name, and reads them back. With no folder it keeps nothing."""

    def __init__(self, folder: Path | None = None, scenario: Identity | None = None, resume: bool = False) -> None:
        self._folder, self._scenario, self._resume = folder and folder / RESTART, scenario or {}, resume
        self._is_ours = resume  # another run's state is cleared at the first save, and no earlier
        self._due = 0.0
        self._accepted: Identity | None = None  # kept so that its warnings are given once

    def save(self, name: str, comm: Comm, facts: dict[str, Any], ids: Indices, maps: Array, now: bool = True) -> None:
        """`maps` has the nodes along its last axis. Unless `now`, it is skipped if the last save was recent."""
        folder, started = self._folder, time.monotonic()
        if folder is None or not largest(comm, now or started >= self._due):
            return
        token = comm.bcast(on_root(comm, self._prepare))
        with shared_failure(comm), replacing(folder / f"{name}-{token}-{comm.rank}.npz") as draft:
            np.savez(draft, ids=ids, maps=maps)
        manifest = {"format_version": RESTART_VERSION, "scenario": self._scenario, "facts": facts}
        manifest["shards"] = [f"{name}-{token}-{rank}.npz" for rank in range(comm.size)]
        on_root(comm, lambda: self._publish(name, token, manifest))
        self._due = time.monotonic() + max(_LEAST_PAUSE, _PAUSE_IN_SAVES * (time.monotonic() - started))

    def facts(self, name: str, comm: Comm) -> dict[str, Any] | None:
        with shared_failure(comm):
            manifest = self._manifest(name)
        return manifest and manifest["facts"]

    def maps(self, name: str, comm: Comm, ids: Indices) -> Array:
        """Each rank picks its own nodes out of the shards, however many ranks wrote them."""
        with shared_failure(comm):
            manifest, order, maps = self._manifest(name), np.argsort(ids), None
            assert manifest and self._folder
            try:
                for shard in manifest["shards"]:
                    with np.load(self._folder / shard) as saved:
                        values, theirs = saved["maps"], saved["ids"]
                    maps = np.full((*values.shape[:-1], len(ids)), np.nan) if maps is None else maps
                    _, here, there = np.intersect1d(ids[order], theirs, assume_unique=True, return_indices=True)
                    maps[..., order[here]] = values[..., there]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(f"{self._folder}: the saved state is damaged ({error}). Use --overwrite.") from None
            if maps is None or np.isnan(maps).any():
                raise InputError(f"{self._folder}: the saved state is for another mesh. Use --overwrite.")
        return maps

    def _manifest(self, name: str) -> dict[str, Any] | None:
        if not (self._resume and self._folder and (path := self._folder / f"{name}.json").exists()):
            return None
        try:
            manifest = dict(json.loads(path.read_text(encoding="utf-8")))
            version, scenario = manifest["format_version"], manifest["scenario"]
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path}: the saved state is damaged. Use --overwrite.") from None
        if version > RESTART_VERSION:
            raise InputError(f"{path}: was written by a newer wolbfem, in format {version}")
        if scenario != self._accepted:
            refuse_other_scenario(self._folder.parent, scenario, self._scenario)
            self._accepted = scenario
        return manifest

    def _prepare(self) -> str:
        assert self._folder
        if not self._is_ours:
            clear_state(self._folder.parent, "optimize")
        self._is_ours = True
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
        return uuid.uuid4().hex[:8]

    def _publish(self, name: str, token: str, manifest: dict[str, Any]) -> None:
        assert self._folder
        write_text(self._folder / f"{name}.json", json.dumps(manifest, indent=1))
        for shard in self._folder.glob(f"{name}-*.npz"):
            if token not in shard.name:
                shard.unlink()
