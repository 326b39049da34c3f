"""An unfinished run: how far it has got, and saving and resuming it."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jbarons.experiments import _layout, _store
from jbarons.experiments._play import Player
from jbarons.experiments._result import Comparator, Result


class Snapshot(NamedTuple):
    """A run between two chunks of rounds.

    Attributes:
        players: Every lane, on the devices.
        played: Rounds so far.
        seconds: The time that they took.
        curves: For each measure, a list of its readings at the checkpoints passed.
    """

    players: Player
    comparator: Comparator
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

    def claim(self, probe: np.ndarray, tolerance: np.ndarray) -> None:
        """Reserves the folder, or checks that the run in it is this one.

        Settings cannot describe a Python function, so the run must also start as the stored one
        did: `probe` holds some figures from its first rounds.
        """
        probe = np.where(np.isfinite(probe), probe, 0)

        def check() -> None:
            files = (_store.STATE, _store.RESULT)
            stored = _store.claim(self.folder, self.settings, files, probe=probe.tolist())
            before = np.array(stored.get("probe", ()))
            if before.shape != probe.shape or np.any(np.abs(before - probe) > tolerance):
                raise ValueError(
                    f"{self.folder} holds another run: its first rounds differ from these, so the "
                    "problem, the optimizer or a library has changed; choose another folder"
                )

        _layout.from_first_host(check)

    def result(self) -> Result | None:
        """The stored result, if the run has finished."""
        content = self._read(_store.RESULT)
        return _store.unpack_result(content, self.folder / _store.RESULT) if content else None

    def snapshot(self, like: Player) -> Snapshot | None:
        """The last one saved, laid out on this run's devices whatever the earlier ones were."""
        path, content = self.folder / _store.STATE, self._read(_store.STATE)
        if not content:
            return None
        _, arrays = _store.unpack(content, path)
        likes, structure = jax.tree.flatten(like)
        leaves = list(_store.ungroup("player", arrays).values())
        expected = [((self.lanes, *leaf.shape[1:]), leaf.dtype.itemsize) for leaf in likes]
        if [(leaf.shape, leaf.dtype.itemsize) for leaf in leaves] != expected:
            raise ValueError(f"{path} holds another optimizer's state; choose another folder")
        # NumPy stores dtypes that it does not know, such as bfloat16, as raw bytes.
        leaves = [leaf.view(like.dtype) for leaf, like in zip(leaves, likes, strict=True)]
        return Snapshot(
            _layout.put(self.mesh, jax.tree.unflatten(structure, leaves)),
            Comparator(**_store.ungroup("comparator", arrays)),
            int(arrays["played"]),
            float(arrays["seconds"]),
            {name: list(curve) for name, curve in _store.ungroup("curve", arrays).items()},
        )

    def save(self, snapshot: Snapshot) -> None:
        """Replaces the saved snapshot."""
        leaves = jax.tree.leaves(_layout.fetch(snapshot.players, self.lanes))
        arrays = {"played": np.array(snapshot.played), "seconds": np.array(snapshot.seconds)}
        arrays |= _store.group("player", {str(k): leaf for k, leaf in enumerate(leaves)})
        arrays |= _store.group("comparator", snapshot.comparator._asdict())
        arrays |= _store.group("curve", snapshot.curves)
        path = self.folder / _store.STATE
        _layout.from_first_host(lambda: _store.write(path, _store.pack(self.settings, arrays)))

    def finish(self, result: Result) -> None:
        """Stores the result, and drops the snapshot and the drafts that a kill left."""

        def write() -> None:
            _store.write(self.folder / _store.RESULT, _store.pack_result(result), replace=False)
            for path in (self.folder / _store.STATE, *self.folder.glob(f".{_store.STATE}.*.tmp")):
                path.unlink(missing_ok=True)

        _layout.from_first_host(write)

    def _read(self, name: str) -> bytes:
        path = self.folder / name
        return _layout.from_first_host(lambda: path.read_bytes() if path.exists() else None)
