"""Running a NumPyro function with chosen values at its sites, those inside a `scan` too."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmort.errors import InputError
from jaxmort.runtime.compilation import as_key
from jaxmort.runtime.hardware import arithmetic

if TYPE_CHECKING:
    from jaxmort.priors.sites.standardising import NonCentred

Function = Callable[[], Any]
Message = dict[str, Any]
"""NumPyro's record of one site: its name, its distribution `fn`, its value, and so on."""
Trace = dict[str, Message]
_MARK = "$"
"""Begins the name of a deterministic site that this module adds, to record something about a sampled one."""
# NumPyro has one stack of handlers for all threads.
handler_lock = threading.RLock()


class Site(NamedTuple):
    """A named value of a NumPyro function.

    Attributes:
        name: The name that the function gives it.
        shape: The shape of its value.
        free_shape: The shape of its unconstrained coordinates, or None for a deterministic site.
        standard: Whether those are near independent standard normals.
        causal: Whether no entry depends on a later coordinate, so that the site can be lengthened.
        bounded: Whether its values have a constraint.
    """

    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...] | None = None
    standard: bool = False
    causal: bool = True
    bounded: bool = False

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        return 0 if self.free_shape is None else math.prod(self.free_shape)


def spans(sites: tuple[Site, ...]) -> Iterator[tuple[Site, slice]]:
    """Each sampled site, and the place of its coordinates among those of all."""
    start = 0
    for site in sites:
        if site.free_shape is None:
            continue
        stop = start + site.size
        yield site, slice(start, stop)
        start = stop


def arbitrary(sites: tuple[Site, ...]) -> Float[Array, " free"]:
    """Fixed coordinates with no pattern and no zeros, at which to test a property of a function."""
    return jnp.sin(np.arange(1.0, 1 + sum(site.size for site in sites)) ** 2) / 2


def survey(function: Function, name: str, output: Callable[[Any, Trace], Any]) -> tuple[tuple[Site, ...], Any]:
    """The sites of a function, and the shapes of its `output`. Nothing is computed."""
    from numpyro.distributions import ImproperUniform

    from jaxmort.priors.sites.standardising import is_bounded

    forms = {}
    sites = list[Site]()

    def at_zero(site: Message, form: "NonCentred") -> Array:
        if isinstance(getattr(site["fn"], "base_dist", site["fn"]), ImproperUniform):
            raise InputError(f"The site {site['name']!r} of {name} is improper. Give it a proper distribution.")
        shape = site["kwargs"]["sample_shape"] + site["fn"].shape()
        forms[site["name"]] = form, len(shape)
        return form.forward(jnp.zeros(form.free_shape(shape)))

    def run() -> Any:
        result, trace = _trace(function, at_zero, name)
        for label, site in trace.items():
            if site["type"] in ("param", "mutable"):
                raise InputError(f"{label!r} in {name} is a numpyro.{site['type']}. Make it a sample, or a constant.")
            if label in forms:
                form, n_axes = forms[label]
                shape = jnp.shape(site["value"])
                # Each `scan` around the site puts an axis before those of one draw.
                n_scans = len(shape) - n_axes
                free_shape = shape[:n_scans] + tuple(form.free_shape(shape[n_scans:]))
                causal = form.causal and free_shape == shape
                sites.append(Site(label, shape, free_shape, form.standard, causal, is_bounded(site["fn"])))
            elif site["type"] == "deterministic":
                sites.append(Site(label, jnp.shape(site["value"])))
        return output(result, trace)

    try:
        # JAX remembers the precision in which it last saw a NumPy array, such as a constant of the function.
        with arithmetic():
            shapes = jax.eval_shape(run)
    except InputError:
        raise
    except Exception as error:
        traced = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        remedy = "Use jax.numpy on sampled values, and jnp.where in place of `if`." if traced else "Correct it."
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"The function of {name} fails ({type(error).__name__}: {cause}). {remedy}") from error
    return tuple(sites), shapes


def at_coordinates(
    function: Function, sites: tuple[Site, ...], coordinates: Float[Array, " free"], *, written: bool = False
) -> tuple[Any, Trace, dict[str, Array]]:
    """The result, the trace, and the log density of each sampled site's coordinates: non-centred, or as `written`."""
    free = {site.name: coordinates[span].reshape(site.free_shape) for site, span in spans(sites)}

    def forward(site: Message, form: "NonCentred") -> Array:
        z = _at_this_step(site, free[site["name"]])
        _record(site, form.log_density(z))
        return form.forward(z)

    result, trace = _trace(function, forward, written=written)
    return result, trace, {name: jnp.sum(_recorded(trace, name)) for name in free}


def coordinates_of(
    function: Function, sites: tuple[Site, ...], values: Mapping[str, Array], *, written: bool = False
) -> Float[Array, " free"]:
    """The coordinates at which the sampled sites have these values."""

    def inverse(site: Message, form: "NonCentred") -> Array:
        value = _at_this_step(site, values[site["name"]])
        _record(site, form.inverse(value))
        return value

    _, trace = _trace(function, inverse, written=written)
    return jnp.concatenate([jnp.ravel(_recorded(trace, site.name)) for site, _ in spans(sites)])


def simulate(function: Function, key: PRNGKeyArray, leading: Mapping[str, Array]) -> tuple[Any, Trace]:
    """The result and the trace of a run whose sites begin with the `leading` values, and go on at random."""

    def continued(site: Message, form: "NonCentred") -> Array:
        old = leading.get(site["name"])
        step = site["infer"].get("_scan_current_index")
        if old is not None and step is None and old.shape == site["kwargs"]["sample_shape"] + site["fn"].shape():
            return old
        fresh = site["fn"].sample(site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"])
        if old is None:
            return fresh
        known = _at_this_step(site, old)
        lead = tuple(map(slice, known.shape))
        kept = jnp.asarray(fresh).at[lead].set(known)
        if site["fn"].event_dim and known.shape != kept.shape:
            # The entries depend on each other, so join the old and the new in the independent coordinates.
            kept = form.forward(form.inverse(fresh).at[lead].set(form.inverse(kept)[lead]))
        return kept if step is None else jnp.where(step < len(old), kept, fresh)

    return _trace(function, continued, key=key)


def _trace(
    function: Function,
    choose: Callable[[Message, "NonCentred"], Array],
    name: str = "",
    key: PRNGKeyArray | None = None,
    *,
    written: bool = False,
) -> tuple[Any, Trace]:
    """`choose` gives the value of each sampled site, from the site and its form."""
    from numpyro import handlers

    from jaxmort.priors.sites.standardising import as_written, non_centred

    def substitute(site: Message) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["fn"].support.is_discrete:
            raise InputError(
                f"The site {site['name']!r} of {name} is discrete, so gradients cannot sample it. Sum it out, as "
                "MixtureSameFamily does, or put a sigmoid of a continuous site in its place."
            )
        if site.get("scale") is not None:
            raise InputError(f"The site {site['name']!r} of {name} is scaled or subsampled. Take that out.")
        form = as_written(site["fn"]) if written else non_centred(site["fn"])
        return choose(site, form)

    seed = as_key(jnp.zeros(2, jnp.uint32)) if key is None else key
    with handler_lock, handlers.block(), handlers.trace() as trace, handlers.substitute(substitute_fn=substitute):
        result = handlers.seed(function, seed)()
    return result, trace


def _at_this_step(site: Message, values: Array) -> Array:
    """All the values; or inside a `scan` those of the current step, and past their end the last."""
    step = site["infer"].get("_scan_current_index")
    return values if step is None else jnp.asarray(values)[jnp.minimum(step, len(values) - 1)]


def _record(site: Message, value: Array) -> None:
    """Put a value in the trace, as a deterministic site: nothing else can carry it out of a `scan`."""
    import numpyro

    numpyro.deterministic(_MARK + site["name"], value)


def _recorded(trace: Trace, name: str) -> Array:
    """What `_record` kept for the site of this name. A `scope` may have put its prefix before the mark."""
    return next(site["value"] for label, site in trace.items() if label.endswith(_MARK + name))
