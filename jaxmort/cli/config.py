"""A TOML file as the command lines that it stands for.

A key is an option's name without its dashes, or an argument's name. Each `[[job]]` writes into a folder of its own
name, and takes from the top of the file whichever keys its command has.
"""

import inspect
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, get_args

from jaxmort.cli import selection
from jaxmort.errors import InputError, unknown
from jaxmort.workflows.sources import is_batch, is_fit

OWN_KEYS = ("command", "name", "job", "data_folder")
OF_DATA = {*selection.KEYWORDS, "by", "model", "settings"} - {"exposures"}
RANGES = ("ages", "years")
MAX_BYTES = 1_000_000


class ConfiguredCommand(NamedTuple):
    """A command, the folder that it writes, and its options at the top of the file and in its own table."""

    command: Any
    folder: Path
    shared: dict[str, Any]
    own: dict[str, Any]


def command_lines(
    config: Path, commands: dict[str, Any], out: Path, data_folder: Path | None, *, overwrite: bool, quiet: bool
) -> list[tuple[Any, list[str]]]:
    """Each job's command and its arguments. A fault in any of them is refused before the first can run."""
    content = _read(config)
    folders = [config.parent, data_folder or config.parent / str(content.get("data_folder", "")), Path()]
    try:
        jobs = _jobs(content, commands, out)
        earlier = {job.folder.name: job for job in jobs if job.folder != out}
        lines = [_command_line(job, {"overwrite": overwrite, "quiet": quiet}, folders, earlier) for job in jobs]
        for job, line in zip(jobs, lines, strict=True):
            job.command.make_context(job.command.name, list(line))
    except Exception as error:
        if not isinstance(error, InputError) and not hasattr(error, "format_message"):
            raise
        raise InputError(f"In {config}: {getattr(error, 'format_message', error.__str__)()}") from None
    for job in jobs:
        if not overwrite and job.folder != out and job.command.name != "batch" and any(job.folder.glob("*")):
            raise InputError(f"{job.folder} holds earlier results. Choose another --out, or add --overwrite.")
    return [(job.command, line) for job, line in zip(jobs, lines, strict=True)]


def _read(config: Path) -> dict[str, Any]:
    try:
        if config.stat().st_size > MAX_BYTES:
            raise InputError(f"{config} is larger than {MAX_BYTES:,} bytes, so it is no config. Give a TOML file.")
        return tomllib.loads(config.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {config}: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{config} is not valid TOML: {error}. Correct it, and save it as UTF-8.") from None


def _jobs(content: dict[str, Any], commands: dict[str, Any], out: Path) -> list[ConfiguredCommand]:
    tables = content.get("job", [{}])
    if not (isinstance(tables, list) and tables and all(isinstance(table, dict) for table in tables)):
        raise InputError("Each job must be a table that starts with [[job]].")
    shared = _options(content)
    jobs = list[ConfiguredCommand]()
    for table in tables:
        name = str(table.get("command", content.get("command", "fit")))
        if name not in commands:
            raise unknown("command", name, commands)
        known = _parameters(commands[name])
        own = _options(table)
        for key in set(own) - set(known):
            raise unknown(f"key for {name}", key, known)
        folder = out / _folder_name(table, jobs) if "job" in content else out
        jobs.append(
            ConfiguredCommand(commands[name], folder, {key: shared[key] for key in shared if key in known}, own)
        )
    for key in set(shared) - {key for job in jobs for key in _parameters(job.command)}:
        raise unknown("key", key, _parameters(jobs[0].command))
    if {job.command.name == "compare" for job in jobs} == {True, False}:
        return [_without_homonyms(job) for job in jobs]
    return jobs


def _without_homonyms(job: ConfiguredCommand) -> ConfiguredCommand:
    """Two keys mean something else for `compare`, so in a config with other commands too, each goes where it is meant.

    Its `horizon` is the years to hold out, and not those to forecast. Its `evidence` is a method, and not a flag.
    """
    shared = dict(job.shared)
    is_comparison = job.command.name == "compare"
    if is_comparison:
        shared.pop("horizon", None)
    if isinstance(shared.get("evidence"), str) != is_comparison:
        shared.pop("evidence", None)
    return job._replace(shared=shared)


def _options(table: dict[str, Any]) -> dict[str, Any]:
    if "out" in table:
        raise InputError("A config cannot choose where results go. Remove `out`, and give --out.")
    if "overwrite" in table:
        raise InputError("A config cannot replace results. Remove `overwrite`, and give --overwrite.")
    return {key.replace("-", "_"): value for key, value in table.items() if key not in OWN_KEYS}


def _folder_name(table: dict[str, Any], earlier: list[ConfiguredCommand]) -> str:
    name = str(table.get("name", ""))
    if not re.fullmatch(r"\w[\w.-]*", name) or any(job.folder.name == name for job in earlier):
        raise InputError(f"A job cannot be named {name!r}. Give each its own `name` of letters, digits and dashes.")
    return name


def _parameters(command: Any) -> dict[str, Any]:
    """A command's parameters by their keys. The first argument that is a file is also called `data`."""
    found = {}
    for parameter in command.params:
        if parameter.param_type_name == "argument":
            found["data" if parameter.name == "source" else parameter.name] = parameter
        else:
            found[max(parameter.opts, key=len).lstrip("-").replace("-", "_")] = parameter
    return found


def _command_line(
    job: ConfiguredCommand, flags: dict[str, bool], folders: list[Path], earlier: dict[str, ConfiguredCommand]
) -> list[str]:
    known = _parameters(job.command)
    named = []
    positional = []
    values = job.shared | job.own
    if job.command.name == "forecast" and "data" in values:
        source = _locate(str(values["data"]), folders, earlier)
        made_by = next((each.command.name for each in earlier.values() if each.folder == source), None)
        if is_fit(source) or is_batch(source) or made_by:
            # What chooses data and a model at the top of the file is meant for the other jobs.
            settled = OF_DATA | {"exposures"} if made_by == "batch" or is_batch(source) else OF_DATA
            values = {key: value for key, value in job.shared.items() if known[key].name not in settled} | job.own
    values |= {key: True for key, wanted in flags.items() if wanted} | {"out": job.folder}
    for key, parameter in known.items():
        if key not in values:
            continue
        value = values[key]
        many = parameter.multiple or parameter.nargs == -1
        if getattr(parameter, "is_flag", False):
            if not isinstance(value, bool):
                raise InputError(f"{key} cannot be {value!r}. Give true or false.")
            named += parameter.opts[:1] if value else parameter.secondary_opts[:1]
            continue
        if isinstance(value, dict):
            texts = [f"{name}={_text(item)}" for name, item in _flattened(value)]
        elif isinstance(value, list):
            texts = list(map(str, value)) if many else [("-" if key in RANGES else ",").join(map(str, value))]
        else:
            texts = [str(value)]
        if key != "out" and _is_path(inspect.signature(job.command.callback).parameters[parameter.name].annotation):
            texts = [str(_locate(text, folders, earlier)) for text in texts]
        if parameter.param_type_name == "argument":
            positional += texts
        else:
            named += [f"{max(parameter.opts, key=len)}={text}" for text in texts]
    return [*named, "--", *positional]


def _is_path(annotation: Any) -> bool:
    return annotation is Path or any(map(_is_path, get_args(annotation)))


def _flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads the key `kappa.scale` as a table within a table."""
    for key, value in table.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _text(value: Any) -> str:
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, list) else str(value)


def _locate(name: str, folders: list[Path], earlier: dict[str, ConfiguredCommand]) -> Path:
    """A job's results, or a file beside the config, in the data folder or in the working folder."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if path.parts and path.parts[0] in earlier:
        return earlier[path.parts[0]].folder.joinpath(*path.parts[1:])
    for folder in folders:
        if (folder / path).exists():
            return folder / path
    places = " or ".join(dict.fromkeys(str(folder.resolve()) for folder in folders))
    raise InputError(f"There is no file {name} in {places}. Name its folder with --data-folder.")
