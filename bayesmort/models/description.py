"""What a model says of itself: its equations, its priors and its constraints."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from bayesmort.display import as_html
from bayesmort.errors import check_choice
from bayesmort.likelihoods.families import Likelihood
from bayesmort.models import shock_option
from bayesmort.models.shock_option import Shocks
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.spec import Spec
from bayesmort.terms.shocks import shock_curves
from bayesmort.terms.shocks.aftermath import Aftermath

Priors = Mapping[str, Prior] | tuple[tuple[str, Prior], ...]


class Description(Spec, ABC):
    """The part of a model that needs no data."""

    name: str
    shocks: Shocks
    priors: Priors

    @property
    @abstractmethod
    def observation(self) -> Likelihood:
        """How deaths scatter around the rates."""

    @property
    def aftermath(self) -> Aftermath | None:
        """What its forecasts make of a shock in the last year; None if that ends with the data."""
        return None

    def parameters(self) -> dict[str, Parameter]:
        """The parameters whose priors can be replaced through `priors`."""
        return self._own_parameters() | (shock_curves.PARAMETERS if self.shocks else {})

    @abstractmethod
    def _own_parameters(self) -> dict[str, Parameter]: ...

    @abstractmethod
    def _equations(self) -> list[str]: ...

    @abstractmethod
    def _constraints(self) -> list[str]: ...

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def __repr__(self) -> str:
        chosen, equations = dict(self.priors), [self.observation.equation, *self._equations()]
        if self.shocks:
            where = shock_option.in_words(self.shocks)
            equations.append(f"shock: a passing age pattern in the years {where}, and 0 in others")
            if self.aftermath:
                equations.append(f"after a shock in the last year, {self.aftermath}")
        priors = [f"{k} ~ {chosen.get(k, one.default)}" for k, one in self.parameters().items()]
        units = " (a unit of an index moves a typical log rate by 1)"
        sections = {
            self.name: equations,
            "Priors" + units * any("unit" in line for line in priors): priors,
            "Constraints": self._constraints(),
        }
        return "\n".join("\n  ".join([title, *body]) for title, body in sections.items())

    def _check_options(self) -> None:
        self.set_fields(shocks=shock_option.canonical(self.shocks))
        parameters, priors = self.parameters(), dict(self.priors or {})
        for name, prior in priors.items():
            check_choice("prior name", name, parameters)
            parameters[name].check(name, prior)
        self.set_fields(priors=tuple(sorted(priors.items())))
