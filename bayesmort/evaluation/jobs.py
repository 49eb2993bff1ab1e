"""One fit as a piece of work that can be sent to a worker, and the cache of finished ones."""

import errno
import hashlib
import json
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesmort.catalog import load
from bayesmort.data.mortality import MortalityData, populations, to_dataset
from bayesmort.data.validity import population_name
from bayesmort.errors import check_choice
from bayesmort.evaluation.fingerprint import Untraceable, fingerprint
from bayesmort.inference.run import Settings
from bayesmort.io.text import FilePath, as_path
from bayesmort.models.base import Model
from bayesmort.models.record import chosen_seed
from bayesmort.results.fit import Fit
from bayesmort.spec import to_plain

_SAMPLER_OPTIONS = ("draws", "chains", "tune", "target_accept", "engine")


@dataclass(frozen=True)
class Plan:
    """What the fits of one run have in common."""

    seed: int
    sampler: Mapping[str, Any]
    cache: Path | None
    cores: int | None

    @classmethod
    def of(
        cls, seed: int | None, sampler: Mapping[str, Any], cache: FilePath | None, parallel: bool
    ) -> "Plan":
        """Refuse bad options here, once, and not in every fit."""
        seed = chosen_seed(seed)
        for name in sampler:
            check_choice("option", name, _SAMPLER_OPTIONS)
        given = {name: to_plain(value) for name, value in sampler.items() if value is not None}
        Settings(**given)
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
        return cls(seed, given, folder, 1 if parallel else None)

    def seed_for(self, *case: object) -> int:
        """Depends on the case alone: not on its place in the run, or on who runs it."""
        return int(_digest([self.seed, *case])[:7], 16)

    def fit(self, model: Model, data: MortalityData, seed: int) -> Fit:
        """Take the fit from the cache, or else make it and keep it there."""
        if self.cache is None:
            return self._sampled(model, data, seed)
        try:
            key = _digest([to_dataset(data).to_dict(), fingerprint(model), seed, self.sampler])
        except Untraceable as error:
            warnings.warn(
                f"The cache is not used, since a change to the model could go unseen: {error}.",
                stacklevel=2,
            )
            return self._sampled(model, data, seed)
        if kept := _kept(model, self.cache, key):
            return kept
        fit = self._sampled(model, data, seed)
        try:
            _keep(fit, self.cache, key)
        except (OSError, TypeError, ValueError) as error:  # No room, or no form for an argument.
            warnings.warn(f"The fit could not be kept in {self.cache}: {error}", stacklevel=2)
        return fit

    def _sampled(self, model: Model, data: MortalityData, seed: int) -> Fit:
        return model.fit(data, seed=seed, cores=self.cores, progress=False, **self.sampler)


def separate_fits(model: Model, data: MortalityData) -> list[MortalityData]:
    """The data of each fit that the model needs."""
    return [data] if model.joint else [part for _, part in populations(data)]


def name_of(data: MortalityData) -> str:
    return population_name(data.deaths) or "all"


def check_model(what: str, model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"{what} must be a model that has not been fitted, such as bm.LeeCarter(), "
            f"not a {type(model).__name__}."
        )


def _digest(plain: object) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _entry_name(key: str, path: Path) -> str:
    """The name ends in a checksum, because netCDF reads damaged numbers without complaint."""
    with path.open("rb") as file:
        return f"{key}-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}.nc"


def _kept(model: Model, folder: Path, key: str) -> Fit | None:
    for entry in folder.glob(f"{key}-*.nc"):
        with suppress(OSError, ValueError):
            if entry.name == _entry_name(key, entry):
                fit = load(entry)
                # A file only names its classes, and a name may since have gone to another class.
                same = to_plain(fit.model) == to_plain(model)
                return Fit(model, fit.data, fit.idata) if same else fit
        with suppress(OSError):
            entry.unlink()
    return None


def _keep(fit: Fit, folder: Path, key: str) -> None:
    # A worker on another machine may not have the folder yet.
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{uuid.uuid4().hex}.partial"
    try:
        fit.save(draft)
        draft.replace(folder / _entry_name(key, draft))
    finally:
        draft.unlink(missing_ok=True)
