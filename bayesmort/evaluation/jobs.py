"""The options that a batch of fits shares, and the cache of finished fits."""

import errno
import hashlib
import json
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bayesmort.catalog import load
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.validity import population_name
from bayesmort.errors import check_choice, warn_the_caller
from bayesmort.evaluation.fingerprint import Uncacheable, source_digests, specs_in
from bayesmort.inference.run import Settings
from bayesmort.io.text import FilePath, as_path
from bayesmort.models.base import Model
from bayesmort.models.fitting.plan import chosen_seed
from bayesmort.results.fit import Fit
from bayesmort.spec import to_plain

_SAMPLER_OPTIONS = ("draws", "chains", "tune", "target_accept", "engine")
_PACKAGES_IN_KEY = ("bayesmort", "numpy", "scipy", "pymc", "pytensor", "nutpie")


@dataclass(frozen=True)
class Plan:
    """The options that the fits of one backtest or batch share.

    Attributes:
        seed: The run's seed, from which each fit's seed derives.
        sampler: Keyword arguments for `Model.fit`.
        cache: The folder that keeps finished fits, or None.
        cores: How many cores each fit may use, or None for all.
        sources: The hashes of the user's code in the model, or None until `for_model` sets them.
    """

    seed: int
    sampler: Mapping[str, Any]
    cache: Path | None
    cores: int | None
    sources: Mapping[str, str] | None = None

    @classmethod
    def of(
        cls, seed: int | None, sampler: Mapping[str, Any], cache: FilePath | None, parallel: bool
    ) -> "Plan":
        """Check the user's options, once for all fits, and create the cache's folder."""
        seed = chosen_seed(seed)
        for name in sampler:
            check_choice("option", name, _SAMPLER_OPTIONS)
        options = {name: to_plain(value) for name, value in sampler.items() if value is not None}
        Settings(**options)
        folder = None if cache is None else as_path(cache).resolve()
        if folder:
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
                raise ValueError(
                    f"Cannot keep fits in {folder}: {error.strerror}. Choose another cache folder."
                ) from None
        return cls(seed, options, folder, 1 if parallel else None)

    def seed_for(self, *case: object) -> int:
        """Return a seed that depends only on the run's seed and the labels of the case."""
        return int(_digest([self.seed, *case])[:7], 16)

    def for_model(self, name: str, model: Model) -> "Plan":
        """Return the plan for fitting this model, and warn if its fits cannot be cached.

        Call this in the user's process, since a worker may not have the user's source files.
        """
        if self.cache is None:
            return self
        try:
            return replace(self, sources=source_digests(model))
        except Uncacheable as reason:
            warn_the_caller(
                f"The cache is not used for {name}, since a change to it could go unseen. {reason}",
                UserWarning,
            )
            return replace(self, cache=None)

    def fit(self, model: Model, data: MortalityData, seed: int) -> Fit:
        """Return the fit from the cache, or else fit the model and store the result there."""
        if self.cache is None:
            return self._sample(model, data, seed)
        if self.sources is None:
            return self.for_model("this model", model).fit(model, data, seed)
        code = [_versions(), self.sources]
        key = _digest([data.to_dataset().to_dict(), to_plain(model), code, seed, self.sampler])
        if cached := _read_entry(model, self.cache, key):
            if self.sources:
                warnings.warn(
                    f"A cached fit was reused. The cache sees edits to the files that define "
                    f"{', '.join(self.sources)}, but not to what they import, read or compute at "
                    f"run time. If any of that has changed, delete {self.cache}.",
                    stacklevel=2,
                )
            return cached
        fit = self._sample(model, data, seed)
        try:
            _write_entry(fit, self.cache, key)
        except (OSError, TypeError, ValueError) as error:  # Such as a full disk.
            warnings.warn(f"The fit could not be kept in {self.cache}: {error}", stacklevel=2)
        return fit

    def _sample(self, model: Model, data: MortalityData, seed: int) -> Fit:
        return model.fit(data, seed=seed, cores=self.cores, progress=False, **self.sampler)


def separate_fits(model: Model, data: MortalityData) -> list[MortalityData]:
    """Return the data of each fit: all populations for a joint model, or else one at a time."""
    return [data] if model.joint else [population for _, population in populations(data)]


def name_of(data: MortalityData) -> str:
    """Return the name of the population, or "all" for data that have several or no labels."""
    return population_name(data.deaths) or "all"


def check_model(what: str, model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"{what} must be a model that has not been fitted, such as bm.LeeCarter(), "
            f"not a {type(model).__name__}."
        )


def register_classes(model: Model) -> None:
    """Make the class names in a saved fit refer to this model's classes.

    Workers exchange a script's classes by cloudpickle, which defines an empty class of the same
    name each time that one arrives. That class would otherwise be the one that `load` finds.
    """
    for spec in specs_in(model):
        type(spec).__init_subclass__()


@cache
def _versions() -> list[str]:
    """Return the packages' versions, and a hash of our source, which a checkout may change."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return [*(version(name) for name in _PACKAGES_IN_KEY), source]


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _entry_name(key: str, path: Path) -> str:
    """Return the file's name in the cache. It has a checksum, as netCDF does not detect damage."""
    with path.open("rb") as file:
        return f"{key}-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}.nc"


def _read_entry(model: Model, folder: Path, key: str) -> Fit | None:
    """Return the cached fit with this key, or None. A damaged entry is deleted."""
    register_classes(model)
    for entry in folder.glob(f"{key}-*.nc"):
        with suppress(OSError, ValueError):
            if entry.name == _entry_name(key, entry):
                return load(entry)
        with suppress(OSError):
            entry.unlink()
    return None


def _write_entry(fit: Fit, folder: Path, key: str) -> None:
    """Store the fit in the cache, where it appears only once it is complete."""
    # A worker on another machine may not have the folder yet.
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{uuid.uuid4().hex}.partial"
    try:
        fit.save(draft)
        draft.replace(folder / _entry_name(key, draft))
    finally:
        draft.unlink(missing_ok=True)
