"""A posterior as a NetCDF file in ArviZ's layout, with its fit inside."""

import json
import os

import xarray as xr

from seasonal_jax.errors import InputError, error_prefix
from seasonal_jax.files import as_path, atomic_path, first_bytes
from seasonal_jax.inference.bayes.result import Posterior, tree_of
from seasonal_jax.inference.display import as_text
from seasonal_jax.inference.mle.result import Fit
from seasonal_jax.inference.storage.fit_schema_v1 import FORMATS
from seasonal_jax.inference.storage.load_fit import load_fit, parse_fit
from seasonal_jax.inference.storage.save_fit import fit_text
from seasonal_jax.model.base import Model

_KIND = "seasonal-jax posterior"
_HDF5_MARK = b"\x89HDF"
_MAX_BYTES = 2**30
_REMEDY = "give a file that `seasonal-jax posterior --save` or sj.save_posterior wrote"


def save_posterior(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write the draws and their fit as one NetCDF file, which `arviz.from_netcdf` reads too.

    Args:
        posterior: The result of `posterior` or `load_posterior`.
        path: The file to write.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"give the result of sj.posterior, not {posterior!r:.40}")
    tree, fit = tree_of(posterior).copy(), fit_text(posterior.fit)
    tree.attrs = {
        "kind": _KIND,
        "format": json.loads(fit)["format"],
        "fit": fit,
        "warnings": json.dumps(posterior.warnings),
    }
    # Made in memory, because HDF5 crashes when a disk is full.
    content = tree.to_netcdf(engine="h5netcdf")
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def load_posterior(path: str | os.PathLike[str], *, model: Model | None = None) -> Posterior:
    """Read a posterior that `save_posterior` wrote. It needs no extra.

    Args:
        path: A NetCDF file of up to 1 GB.
        model: For a file that holds no equations, as in `load_fit`.

    Returns:
        The `Posterior`, with its fit.
    """
    path = as_path(path)
    with error_prefix(f"{path}: "):
        if not _is_netcdf(path):
            raise InputError(f"is not a saved posterior; {_REMEDY}")
        try:
            with xr.open_datatree(path, engine="h5netcdf") as tree:
                return _posterior(tree, model)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
            raise InputError(f"is damaged ({error!s:.120}); restore it, or sample again") from None


def load_result(path: str) -> Fit | Posterior:
    """Whichever of the two a file holds."""
    source = as_path(path)
    with error_prefix(f"{source}: "):
        # A pipe can be read only once, and HDF5 cannot read one.
        is_posterior = os.path.isfile(source) and _is_netcdf(source)
    return load_posterior(source) if is_posterior else load_fit(source)


def _is_netcdf(path: os.PathLike[str]) -> bool:
    return first_bytes(path, len(_HDF5_MARK), _REMEDY) == _HDF5_MARK


def _posterior(tree: xr.DataTree, model: Model | None) -> Posterior:
    about = tree.attrs
    if about.get("kind") != _KIND:
        raise InputError(f"is not a saved posterior; {_REMEDY}")
    if about["format"] not in FORMATS:
        raise InputError(
            f"has format {about['format']!s:.20}, but this release reads formats up to "
            f"{FORMATS[-1]}; upgrade seasonal-jax"
        )
    if tree.nbytes > _MAX_BYTES:
        raise InputError(f"holds more than the limit of 1 GB; {_REMEDY}")
    groups = {name: tree[name].to_dataset().load() for name in ("posterior", "sample_stats")}
    cautions = tuple(map(str, json.loads(about["warnings"])))
    found = Posterior(parse_fit(about["fit"], model), cautions, xr.DataTree.from_dict(groups))
    as_text(found)  # fails if a variable or an attribute is missing
    return found
