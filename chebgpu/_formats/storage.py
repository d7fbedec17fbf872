"""The file format of results and checkpoints; docs/command-line.md describes it."""

import json
import os
from typing import Any

import numpy as np

from .._arrays import to_host
from .._files.atomic import replacing
from .results import CP, Factorization, LowRank, result_of

VERSION = 1


def _factor_names(order: int) -> list[str]:
    return ["U", "V"] if order == 2 else [f"factor_{axis}" for axis in range(order)]


def save(result: Factorization, path: str | os.PathLike[str], notes: dict[str, Any] | None = None) -> None:
    """`notes` is what a checkpoint or the command line needs to remember beside the factors."""
    fields: dict[str, Any] = {"format": "chebgpu", "version": VERSION, "order": len(result.factors)}
    fields |= zip(_factor_names(len(result.factors)), map(to_host, result._arrays()), strict=True)
    fields |= {name: value for name, value in result._facts().items() if value is not None}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, notes=json.dumps(notes or {}), **fields)


def load_with_notes(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    from .._files.numpy_files import read_npz

    fields = read_npz(path)
    if str(fields.get("format")) != "chebgpu":
        raise ValueError(f"{path} was not saved by chebgpu")
    try:
        if (version := int(fields["version"])) <= VERSION:
            factors = [fields[name] for name in _factor_names(min(int(fields["order"]), len(fields)))]
            if any(factor.dtype.kind not in "iufc" or not np.isfinite(factor).all() for factor in factors):
                raise ValueError("its factors are not finite numbers")
            proof = {name: fields[name].item() for name in ("lower_bound", "optimal") if name in fields}
            result = result_of(factors, float(fields["error"]), fields["history"], bool(fields["converged"]), **proof)
            return result, dict(json.loads(str(fields["notes"])))
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no entry {error}") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    raise ValueError(f"{path} has format version {version}, and this chebgpu reads up to {VERSION}: upgrade chebgpu")


def load(path: str | os.PathLike[str]) -> LowRank | CP:
    """Read a result or a checkpoint. The factors are NumPy arrays."""
    return load_with_notes(path)[0]
