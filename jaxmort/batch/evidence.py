"""The evidence and the predictive p-value of a batch's fits: on the device for a chunk, and else from each fit.

Both go into the fit's own record, so they last as long as the fit does.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmort.checking.predictive import check
from jaxmort.comparison.evidence.estimate import evidence_entries
from jaxmort.engine.bridge_sampling.bridge import Bridge
from jaxmort.engine.bridge_sampling.stages import bridge_sample, match_moments, sample_sizes
from jaxmort.engine.lanes import ManyLanes
from jaxmort.engine.predictive import predictive_check
from jaxmort.errors import InputError
from jaxmort.fitting.joint_result import JointFit
from jaxmort.fitting.result import Fit
from jaxmort.fitting.setup import Setup
from jaxmort.runtime.compilation import seeds
from jaxmort.runtime.hardware import current_precision
from jaxmort.samplers.chains import Trace


class DeviceEvidence(NamedTuple):
    """What the stages found for one fit of a chunk."""

    bridge: Bridge
    p_value: float


def evidence_in_lanes(lanes: ManyLanes, setups: Sequence[Setup], trace: Trace) -> list[DeviceEvidence | None]:
    """For the fits whose draws are the lanes of a trace. What the stages cannot take is left to `with_evidence`."""
    model = setups[0].models[0]
    if model.shared or model.generative or setups[0].open_choice or current_precision() != "float64":
        return [None] * len(setups)
    densities = lanes.gather([setup.grid.density for setup in setups])
    streams = [np.random.default_rng(setup.order.seed) for setup in setups]
    for_proposals = lanes.gather([seeds(stream) for stream in streams])
    for_replicates = lanes.gather([seeds(stream) for stream in streams])
    _, chains, length = trace.info.diverging.shape
    try:
        sizes = sample_sizes(chains, length, setups[0].grid.density.size)
        checked = lanes.call(predictive_check, densities, trace.parameters, for_replicates)
    except InputError:
        return [None] * len(setups)
    matched = lanes.call(match_moments, densities, trace.parameters, common=(sizes,))
    bridges = bridge_sample(lanes.call, matched, for_proposals, sizes.proposals)
    return lanes.scatter(DeviceEvidence(bridges, checked.p_value))  # type: ignore[arg-type]


def with_evidence(fit: Fit | JointFit, seed: int, on_device: DeviceEvidence | None) -> Fit | JointFit:
    """The fit with both in its record, or with a warning of why it has no evidence."""
    if "log_evidence" in fit.run:
        return fit
    entries = evidence_entries(fit, seed, on_device.bridge if on_device else None)
    if entries["log_evidence"] is not None:
        entries["chi_squared_p_value"] = float(on_device.p_value) if on_device else _p_value(fit, seed)
    return replace(fit, run=fit.run | entries)


def _p_value(fit: Fit | JointFit, seed: int) -> float:
    """NaN for a likelihood that cannot replicate its data."""
    try:
        return check(fit, seed=seed).chi_squared.p_value
    except InputError:
        return math.nan
