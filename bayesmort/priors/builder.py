"""What components use to put their variables into a PyMC model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesmort import progress
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm, pt, pytensor
from bayesmort.priors import truncation
from bayesmort.priors.prior import Parameter, Prior

Tensor = Any


@contextmanager
def double_precision() -> Iterator[None]:
    """Build graphs in float64, whatever PyTensor's `floatX`. It also serves as a decorator."""
    # Keeping a traceback for each node would take a tenth of a small fit.
    with pytensor.config.change_flags(floatX="float64", traceback__limit=0):
        yield


def constant(values: Any) -> Tensor:
    """In double precision, where PyTensor would choose the narrowest type that fits."""
    return pt.constant(np.array(values, dtype=float))


class Builder:
    """Adds variables to the PyMC model in context.

    Attributes:
        tuned: Whether the model is for the tuned path, which can run transforms that PyMC's own
            samplers cannot. The density is the same either way.
        scales: The parameters that are the standard deviation of other parameters' prior.
        coefficients: The parameters that tie such a prior's mean to other variables, each with
            that prior's scale and its own typical size.
        gauges: For a scale, the factor by which the sampler's coordinates stretch what it governs.
        shears: For a variable, what the sampler adds to its coordinates. That may depend on other
            variables, so a curved ridge becomes straight, and its Jacobian is one.
        standardised: The variables whose transform makes them nearly standard normal.
        starts: Where sampling starts, for parameters whose start PyMC would choose badly.
        innovations: Each period index's innovations and unit, for later indices to follow.
        second_mode: Whether the search for starting values found two modes.
        predictor: That of the deaths, once they are added.
    """

    def __init__(
        self, observations: Observations, priors: Mapping[str, Prior], tuned: bool = False
    ) -> None:
        self.observations, self._priors, self.tuned = observations, priors, tuned
        self.model = pm.modelcontext(None)
        self.model.add_coords(
            {**observations.populations, "age": observations.ages, "year": observations.years}
        )
        self.scales: list[str] = []
        self.coefficients: dict[str, tuple[str, np.ndarray]] = {}
        self.loading_norms: dict[str, Tensor] = {}
        self.shears: dict[str, Tensor] = {}
        self.standardised: list[str] = []
        self.starts: dict[Tensor, np.ndarray] = {}
        self.innovations: dict[str, tuple[Tensor, np.ndarray]] = {}
        self.second_mode = False
        self.predictor: Tensor = None

    def population_dims(self, shared: bool = False) -> tuple[str, ...]:
        return () if shared else tuple(self.observations.populations)

    def dim(self, name: str, labels: np.ndarray) -> str:
        """Add a dimension. Sub-models share theirs, so one with other labels gets another name."""
        if name in self.model.coords and not np.array_equal(self.model.coords[name], labels):
            name = f"{name} of {self.model.name}"
        self.model.add_coord(name, labels)
        return name

    def parameter(self, name: str, dims: tuple[str, ...], family: str, **default: Any) -> Tensor:
        """Add a parameter with the user's prior, or else the given one."""
        return self.variable(name, self._priors.get(name) or Prior(family, **default), dims)

    def variable(self, name: str, prior: Prior, dims: tuple[str, ...]) -> Tensor:
        shape = tuple(len(self.model.coords[dim]) for dim in dims)
        given = prior.broadcast(name, dims, shape)
        arguments = {key: constant(value) for key, value in given.items()}
        add = partial(getattr(pm, prior.family), name, **arguments, dims=dims or None)
        if prior not in self._priors.values() or prior.family != "TruncatedNormal":
            return add()
        variable = add(default_transform=truncation.transform(**given))
        self.starts[variable] = truncation.median(**given)
        return variable

    def parameters(
        self, wanted: Mapping[str, Parameter], dims: tuple[str, ...] = ()
    ) -> dict[str, Tensor]:
        """Add parameters whose default priors do not depend on the data."""
        priors = {name: one.prior for name, one in wanted.items() if one.prior}
        return {
            name: self.parameter(name, dims, prior.family, **dict(prior.arguments))
            for name, prior in priors.items()
        }

    def scale(self, name: str, dims: tuple[str, ...], family: str, **default: Any) -> Tensor:
        """Add a parameter that is the prior standard deviation of others."""
        variable = self.parameter(name, dims, family, **default)
        self.scales.append(variable.name)
        return variable


def build_model(
    declare: Callable[[Builder], object],
    observations: Observations,
    priors: Mapping[str, Prior],
    name: str = "",
    parent: "pm.Model | None" = None,
    tuned: bool = False,
) -> Builder:
    """Run `declare` in a new PyMC model, or in a sub-model of `parent`, and return its builder."""
    with (
        double_precision(),
        pm.Model(name, model=parent),
        threadpool_limits(1),
        progress.step("Building the model"),
    ):
        builder = Builder(observations, priors, tuned)
        declare(builder)
    return builder
