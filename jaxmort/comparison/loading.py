"""Opening a saved file, whether it holds a fit or an average."""

from jaxmort.comparison.average import MARK, Average, groups_average
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit, joint_fit_from_netcdf
from jaxmort.fitting.result import Fit, fit_from_netcdf
from jaxmort.fitting.storage import read_groups, reading
from jaxmort.models.model import Model
from jaxmort.models.presets import catalogue
from jaxmort.runtime.files import PathLike


def load(path: PathLike, *, model: Model | None = None) -> Fit | JointFit | Average:
    """Read a saved fit or average.

    Args:
        path: A file written by `save`, such as the `fit.nc` of a folder of results.
        model: Stands in for a fit's stored model whose parts are not defined here. Not for a joint fit or an average.

    Returns:
        The fit, joint fit or average that was saved.

    Example:
        >>> jm.fit(jm.synthetic(ages=(60, 89), years=(2000, 2019)), "lee-carter", progress=False).save("fit.nc")
        >>> jm.load("fit.nc").model.name
        'lee-carter'
    """
    catalogue()  # defines every part of the package
    groups = read_groups(path)
    with reading(path):
        if MARK not in groups["/"].attrs:
            return (joint_fit_from_netcdf if "joint_models" in groups["/"].attrs else fit_from_netcdf)(groups, model)
        if model is not None:
            raise InputError(f"{path} holds an average, so one model cannot stand in. Define its parts, then load it.")
        return groups_average(groups)
