"""The types of public arguments and results."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scipy.optimize import Bounds, LinearConstraint


class Shaped(Protocol):
    """An array of another library: CuPy, PyTorch, JAX, pandas, scipy.sparse, HDF5, Zarr or Dask."""

    @property
    def shape(self) -> Any: ...


Data: TypeAlias = ArrayLike | Shaped
# Or a function of index arrays, as from numpy.ix_.
Entries: TypeAlias = Data | Callable[..., Any]
BackendName: TypeAlias = Literal["auto", "cuda", "cpu", "numpy"]
EffortName: TypeAlias = Literal["fast", "balanced", "best"]
MethodName: TypeAlias = Literal["auto", "smoothing", "alternating"]
OnFailure: TypeAlias = Literal["raise", "flag"]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
FilePath: TypeAlias = str | os.PathLike[str]
UserFunction: TypeAlias = Callable[[np.ndarray], ArrayLike]  # of points
BoundsLike: TypeAlias = "Bounds | np.ndarray | Sequence[Data | Sequence[float | None] | None]"
_Constraint: TypeAlias = "LinearConstraint | tuple[Data, Data | None, Data | None]"
LinearConstraints: TypeAlias = "_Constraint | Sequence[_Constraint]"
