"""The result of a batch of fits."""

from dataclasses import dataclass

from .._arrays import Array, adopt, to_host


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A minimax fit with its proof of optimality. Each field has the batch shape in front.

    For a plain fit that is not exact, `V[support].T @ dual = 0`, `sum(abs(dual)) = 1` and
    `dual @ a[support] = lower_bound`, so no x has an error below `lower_bound`.
    """

    x: Array
    """The coefficients."""
    error: Array
    """The largest weighted residual of that x."""
    lower_bound: Array
    """No x has a smaller error."""
    support: Array
    """Row indices in rising order, padded with -1."""
    dual: Array
    """Signed multipliers on the support, 0 on the padding."""
    iterations: Array
    """Exchanges, or steps of the interior method."""
    converged: Array
    """True where `error` and `lower_bound` meet."""
    constraint_dual: Array | None = None
    """A multiplier for each constraint row: positive on its lower limit, negative on its upper."""
    bound_dual: Array | None = None
    """The same for the bounds on each unknown."""

    def __repr__(self) -> str:
        error, converged = (to_host(adopt(field, "a field")) for field in (self.error, self.converged))
        batch = f"problems={tuple(self.x.shape[:-1])}, largest " if self.x.ndim > 1 else ""
        return f"Fit({batch}error={float(error.max()):.9g}, converged={bool(converged.all())})"
