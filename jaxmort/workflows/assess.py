"""The assessment of a new prior on every series of a file."""

from typing import Any

from jaxmort.assessing.assessment import assess
from jaxmort.workflows.requests import Destination, Selection
from jaxmort.workflows.series import read_all
from jaxmort.workflows.telling import Voice


def assess_selection(selection: Selection, destination: Destination, voice: Voice, **keywords: Any) -> bool:
    """Whether it found no problem. `keywords` are those of `jaxmort.assess`."""
    data = list(read_all(selection, voice).values())
    found = assess(data, out=destination.folder, overwrite=destination.overwrite, progress=voice.progress, **keywords)
    voice.say(f"{found}\n{destination.directions}")
    return not found.problems
