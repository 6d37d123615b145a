"""What the code in a user's own parts does today.

Its source does not say: a constant that it reads, or a function that it calls, can be edited elsewhere. So the code is
traced, and the program that comes out is compared.
"""

import contextlib
import hashlib
import inspect
import uuid
import warnings
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmort.data.population import Population
from jaxmort.errors import InputError
from jaxmort.models.density import Density, silent_density
from jaxmort.models.model import Model
from jaxmort.priors.hyperpriors.hyperprior import named_hyper
from jaxmort.priors.part import is_packaged, parts_within
from jaxmort.priors.prior import Prior
from jaxmort.runtime.compilation import forget_programs, is_array, signature
from jaxmort.runtime.hardware import arithmetic


class _Traced(NamedTuple):
    """A density, its structure, and the hash of its program when it was traced."""

    density: Density
    structure: Hashable
    program: str


_last_traced: dict[frozenset[Any], _Traced] = {}
"""For each set of a user's classes and functions, the last density that held them."""


_unchanged = ContextVar("unchanged", default=False)


@contextlib.contextmanager
def unchanged() -> Iterator[None]:
    """For many fits within one call, during which nobody edits the code: it is not traced again."""
    token = _unchanged.set(True)
    try:
        yield
    finally:
        _unchanged.reset(token)


def foreign(value: Any) -> list[Any]:
    """The user's classes and functions among some parts."""
    parts = list(parts_within(value))
    functions = [each for part in parts for each in vars(part).values() if callable(each)]
    return [type(part) for part in parts if not is_packaged(type(part))] + functions


def behaviour(model: Model, data: Population) -> str | None:
    """A hash that changes with what a user's parts do, or None if the model has none. When in doubt, a new one.

    If they did something else when this process last looked, its compiled programs are dropped.
    """
    if _unchanged.get():
        return None
    kinds = foreign(model)
    if not kinds:
        return None
    try:
        with warnings.catch_warnings(action="ignore"), arithmetic():
            density = model.density(data)
            structure, arrays = signature((density,))
            program = _program_hash(density)
            last = _last_traced.get(frozenset(kinds))
            if last is not None:
                # Programs of different structure always differ, so then the last density is traced again.
                program_now = program if last.structure == structure else _program_hash(last.density)
                if program_now != last.program:
                    forget_programs()
            _last_traced[frozenset(kinds)] = _Traced(density, structure, program)
    except Exception:
        # Whoever uses the model meets the same error, and reports it.
        return uuid.uuid4().hex
    digest = hashlib.sha256(program.encode() + b"".join(np.asarray(array).tobytes() for array in arrays))
    for kind in kinds:
        with contextlib.suppress(OSError, TypeError):
            digest.update(inspect.getsource(kind).encode())
    return digest.hexdigest()


def why_no_forecast(model: Model, data: Population) -> str | None:
    """Why the model's indexes cannot be continued, if so. Their priors are only traced, so this needs no fit."""
    doubtful = [
        prior
        for axis, prior in model.effects
        if axis != "age" and (foreign(prior) or type(prior).extend is Prior.extend)
    ]
    if _unchanged.get() or not doubtful:
        return None
    density = silent_density(model, data)

    def continued(position: Float[Array, " size"]) -> None:
        key = jax.random.key(0)
        draw = density.parameters(key, position)
        for prior in doubtful:
            space = density.spaces[prior.name]
            prior.extend(key, draw[prior.name], prior.given(draw, space), space, 1)

    try:
        with arithmetic():
            jax.eval_shape(continued, np.zeros(density.size))
    except InputError as error:
        return str(error)
    return None


def _program_hash(density: Density) -> str:
    """A hash of the density and the simulators, with every constant that they read."""
    arrays, rest = eqx.partition(density, is_array)
    function = jax.jit(lambda arrays, position: _everything(eqx.combine(arrays, rest), position))
    traced = function.trace(arrays, np.zeros(density.size))
    text = traced.lower().as_text()
    # What a call back to Python does is not in the program.
    calls_back = "python_cpu_callback" in text or "python_gpu_callback" in text
    salt = uuid.uuid4().bytes if calls_back else b""
    constants = b"".join(np.asarray(each).tobytes() for each in traced.jaxpr.consts if each.dtype.kind in "biuf")
    return hashlib.sha256(text.encode() + constants + salt).hexdigest()


def _everything(density: Density, position: Float[Array, " size"]) -> list[Any]:
    """The results of every method of a model's parts that a fit or a forecast calls."""
    key = jax.random.key(0)
    likelihood = density.model.likelihood
    draw = density.parameters(key, position)
    found = [density.log_density(position), draw]
    cells = (density.predictor(draw), named_hyper(likelihood, draw))
    with contextlib.suppress(InputError):
        found += [likelihood.central_rates(*cells), likelihood.rates(key, *cells)]
    for axis, prior in density.model.effects:
        if axis != "age" and foreign(prior):
            with contextlib.suppress(InputError):
                space = density.spaces[prior.name]
                arguments = draw[prior.name], prior.given(draw, space), space, 2
                future = prior.extend(key, *arguments)
                expected = prior.expect(*arguments) if hasattr(prior, "expect") else None
                found += [future, expected]
    return found
