"""The builder, through which terms and likelihoods add their variables to a PyMC model."""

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
    """Return a float64 constant. PyTensor would choose the narrowest type that fits."""
    return pt.constant(np.array(values, dtype=float))


class Builder:
    """Adds variables to the PyMC model in context, and collects hints for the sampler.

    Attributes:
        preconditioned: Whether the model is for our sampler, which prefers other coordinates than
            PyMC's samplers do. The posterior is the same either way.
        declared: The prior and the dimensions of each parameter that depends on no other.
        scales: The parameters that are the standard deviation of other parameters' prior.
        coefficients: The regression coefficients in the mean of such a prior. Each maps to the name
            of that prior's scale, and to the coefficient's typical size.
        loading_norms: For an index's volatility, the norm of the loading. The sampler works on the
            index and its volatility multiplied by that norm.
        shears: For a variable, what the sampler adds to its coordinates. That may depend on other
            variables, so a curved ridge becomes straight, and its Jacobian is one.
        starts: Where sampling starts, for parameters whose start PyMC would choose badly.
        innovations: Each period index's innovations and unit, on which later indices are regressed.
        second_mode: Whether the search for starting values found two modes.
        predictor: The predictor in each cell, once the deaths have been added.
    """

    def __init__(
        self, observations: Observations, priors: Mapping[str, Prior], preconditioned: bool = False
    ) -> None:
        self.observations = observations
        self._priors = priors
        self.preconditioned = preconditioned
        self.model = pm.modelcontext(None)
        self.model.add_coords(
            {**observations.populations, "age": observations.ages, "year": observations.years}
        )
        self.declared: dict[str, tuple[Prior, tuple[str, ...]]] = {}
        self.scales: list[str] = []
        self.coefficients: dict[str, tuple[str, np.ndarray]] = {}
        self.loading_norms: dict[str, Tensor] = {}
        self.shears: dict[str, Tensor] = {}
        self.starts: dict[Tensor, np.ndarray] = {}
        self.innovations: dict[str, tuple[Tensor, np.ndarray]] = {}
        self.second_mode = False
        self.predictor: Tensor = None

    def population_dims(self, shared: bool = False) -> tuple[str, ...]:
        return () if shared else tuple(self.observations.populations)

    def dim(self, name: str, labels: np.ndarray) -> str:
        """Add a dimension, and return its name.

        Sub-models share their dimensions, so the name changes if it is taken with other labels.
        """
        if name in self.model.coords and not np.array_equal(self.model.coords[name], labels):
            name = f"{name} of {self.model.name}"
        self.model.add_coord(name, labels)
        return name

    def parameter(self, name: str, dims: tuple[str, ...], family: str, **default: Any) -> Tensor:
        """Add a parameter with the user's prior, or else with `Prior(family, **default)`."""
        return self.variable(name, self._priors.get(name) or Prior(family, **default), dims)

    def variable(self, name: str, prior: Prior, dims: tuple[str, ...]) -> Tensor:
        shape = tuple(len(self.model.coords[dim]) for dim in dims)
        values = prior.broadcast(name, dims, shape)
        self.declared[name] = prior, dims
        arguments = {key: constant(value) for key, value in values.items()}
        add = partial(getattr(pm, prior.family), name, **arguments, dims=dims or None)
        if prior not in self._priors.values() or prior.family != "TruncatedNormal":
            return add()
        variable = add(default_transform=truncation.transform(**values))
        self.starts[variable] = truncation.median(**values)
        return variable

    def parameters(
        self, parameters: Mapping[str, Parameter], dims: tuple[str, ...] = ()
    ) -> dict[str, Tensor]:
        """Add parameters whose default priors do not depend on the data."""
        priors = {
            name: parameter.prior for name, parameter in parameters.items() if parameter.prior
        }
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
    preconditioned: bool = False,
) -> Builder:
    """Run `declare` in a new PyMC model, or in a sub-model of `parent`, and return its builder."""
    with (
        double_precision(),
        pm.Model(name, model=parent),
        threadpool_limits(1),
        progress.step("Building the model"),
    ):
        builder = Builder(observations, priors, preconditioned)
        declare(builder)
    return builder
