"""What tables and scales share."""

from abc import ABC, abstractmethod

import numpy as np
import xarray as xr

from bayesmort.display import as_html


class Published(ABC):
    """The name and the display that tables and scales share."""

    name: str

    @property
    @abstractmethod
    def _values(self) -> xr.DataArray: ...

    def __repr__(self) -> str:
        values = self._values
        lines = [f"{type(self).__name__}: {self.name}"]
        if "sex" in values.coords:
            lines.append(f"  sex:   {', '.join(np.ravel(values['sex']))}")
        for dim in (dim for dim in ("age", "year") if dim in values.dims):
            lines.append(f"  {dim + 's:':<7}{int(values[dim][0])} to {int(values[dim][-1])}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(repr(self))
