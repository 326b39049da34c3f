"""An unfinished run: how far it has got, and saving and resuming it."""

import enum
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jbarons.experiments import _devices
from jbarons.experiments._result import Comparator, Result
from jbarons.experiments._storage import store

# The mark of a folder whose gaps rest on dual bounds. An older folder may hold a solver's word.
CHECKED_GAPS = "checked_gaps"
# The mark of a folder in which this library's optimizers took today's steps. Raise its number when
# they change.
STEPS = {"steps": 5}
_ASIDE = "earlier"


def is_earlier(stored: dict[str, Any]) -> bool:
    """Whether a settings file is that of a release whose optimizers stepped differently."""
    return not STEPS.items() <= stored.items()


class Claim(enum.Enum):
    """What a folder was found to hold."""

    CURRENT = b"current"
    OLDER = b"older"
    # An earlier release's finished run of one of our optimizers, which then stepped differently.
    OUTDATED = b"outdated"


class Snapshot(NamedTuple):
    """A run between two chunks of rounds.

    Attributes:
        players: Every lane, on the devices.
        comparator: None if it depends on the play, as it does under an adaptive adversary.
        played: Rounds so far.
        seconds: The time that they took.
        curves: For each measure, a list of its readings at the checkpoints passed.
    """

    players: Any
    comparator: Comparator | None
    played: int
    seconds: float
    curves: dict[str, list]


class Archive(NamedTuple):
    """The folder of one run. Only process 0 touches it, so hosts need share no file system."""

    folder: Path
    settings: dict[str, Any]
    mesh: Mesh

    @property
    def lanes(self) -> int:
        return len(self.settings["seeds"]) * len(self.settings["grid"])

    def claim(self, probe: np.ndarray, tolerance: np.ndarray, ours: bool) -> Claim:
        """Reserves the folder, or checks that the run in it is this one.

        Settings cannot describe a Python function, so the run must also start as the stored one
        did: `probe` holds some figures from its first rounds. `ours` says that
        the optimizer is this library's, whose steps may change from release to release.
        """
        probe = np.where(np.isfinite(probe), probe, 0)

        def check() -> bytes:
            files = (store.STATE, store.RESULT)
            more = {"probe": probe.tolist(), CHECKED_GAPS: True, **STEPS}
            stored = store.claim(self.folder, self.settings, files, **more)
            earlier, finished = is_earlier(stored), (self.folder / store.RESULT).exists()
            before = np.array(stored.get("probe", ()))
            differs = before.shape != probe.shape or np.any(np.abs(before - probe) > tolerance)
            if ours and earlier and not finished:
                self._set_aside()
                return check()
            if differs:
                if ours and earlier:
                    return Claim.OUTDATED.value
                raise ValueError(
                    f"{self.folder} holds another run: its first rounds differ from these, so the "
                    "problem, the optimizer or a library has changed; choose another folder"
                )
            return (Claim.CURRENT if CHECKED_GAPS in stored else Claim.OLDER).value

        return Claim(_devices.from_first_host(check))

    def result(self) -> Result | None:
        """The stored result, if the run has finished."""
        content = self._read(store.RESULT)
        return store.unpack_result(content, self.folder / store.RESULT) if content else None

    def snapshot(self, like: Any) -> Snapshot | None:
        """The last one saved, laid out on this run's devices whatever the earlier ones were."""
        path, content = self.folder / store.STATE, self._read(store.STATE)
        if not content:
            return None
        _, arrays = store.unpack(content, path)
        likes, structure = jax.tree.flatten(like)
        leaves = list(store.ungroup("player", arrays).values())
        expected = [((self.lanes, *leaf.shape[1:]), leaf.dtype.itemsize) for leaf in likes]
        if [(leaf.shape, leaf.dtype.itemsize) for leaf in leaves] != expected:
            raise ValueError(f"{path} holds another optimizer's state; choose another folder")
        # NumPy stores dtypes that it does not know, such as bfloat16, as raw bytes.
        leaves = [leaf.view(like.dtype) for leaf, like in zip(leaves, likes, strict=True)]
        comparator = store.ungroup("comparator", arrays)
        return Snapshot(
            _devices.put(self.mesh, jax.tree.unflatten(structure, leaves)),
            Comparator(**comparator) if comparator else None,
            int(arrays["played"]),
            float(arrays["seconds"]),
            {name: list(curve) for name, curve in store.ungroup("curve", arrays).items()},
        )

    def save(self, snapshot: Snapshot) -> None:
        """Replaces the saved snapshot."""
        leaves = jax.tree.leaves(_devices.fetch(snapshot.players, self.lanes))
        arrays = {"played": np.array(snapshot.played), "seconds": np.array(snapshot.seconds)}
        arrays |= store.group("player", {str(k): leaf for k, leaf in enumerate(leaves)})
        if snapshot.comparator is not None:
            arrays |= store.group("comparator", snapshot.comparator._asdict())
        arrays |= store.group("curve", snapshot.curves)
        path = self.folder / store.STATE
        _devices.from_first_host(lambda: store.write(path, store.pack(self.settings, arrays)))

    def finish(self, result: Result) -> None:
        """Stores the result, and drops the snapshot and the drafts that a kill left."""

        def write() -> None:
            store.write(self.folder / store.RESULT, store.pack_result(result), replace=False)
            for path in (self.folder / store.STATE, *self.folder.glob(f".{store.STATE}.*.tmp")):
                path.unlink(missing_ok=True)

        _devices.from_first_host(write)

    def _set_aside(self) -> None:
        """Makes way for a new start."""
        aside = self.folder / _ASIDE
        aside.mkdir(exist_ok=True)
        for name in (store.STATE, store.SETTINGS):
            if (self.folder / name).exists():
                (self.folder / name).replace(aside / name)
        warnings.warn(
            f"{self.folder} holds an earlier release's unfinished run, and the optimizer now steps "
            f"differently, so it starts again; the earlier files are in {aside}",
            stacklevel=1,
        )

    def _read(self, name: str) -> bytes:
        path = self.folder / name
        return _devices.from_first_host(lambda: path.read_bytes() if path.exists() else None)
