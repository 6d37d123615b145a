"""The hooks by which MkDocs makes the reference from the docstrings and the commands, and takes in the README."""

import inspect
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

import jaxmort as jm
from jaxmort.cli import application
from jaxmort.models.presets import DEFAULT

ROOT = Path(__file__).resolve().parent.parent
TOPICS = {
    "Data": ["data"],
    "Models": ["models"],
    "Priors": ["priors"],
    "Fitting": ["fitting", "samplers", "batch", "benchmarking", "runtime"],
    "Forecasts and values": ["forecasting", "valuation"],
    "Checks and comparisons": ["checking", "comparison", "backtesting", "assessing"],
    "Files and plots": ["report"],
    "Engine": ["engine"],
    "Kalman kernels": ["kalman"],
    "Errors and warnings": ["errors"],
}
"""The pages of the reference, and the rooms whose public names each holds."""
INDEX = "<!-- index -->"


class Examples(griffe.Extension):
    """Griffe reads a doctest as code only under the heading `Examples`, and would show the default model as a name."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
        for parameter in obj.parameters if isinstance(obj, griffe.Function) else ():
            if str(parameter.default) in ("DEFAULT", "presets.DEFAULT"):
                parameter.default = repr(DEFAULT)


def public(module: Any = jm, prefix: str = "jm") -> Iterator[tuple[str, Any]]:
    for name in module.__all__:
        if inspect.ismodule(found := getattr(module, name)):
            yield from public(found, f"{prefix}.{name}")
        elif callable(found):
            yield f"{prefix}.{name}", found


def by_topic() -> dict[str, dict[str, str]]:
    """For each page, the full path of each public name. What has two names appears under the shorter."""
    topic_of = {room: topic for topic, rooms in TOPICS.items() for room in rooms}
    shortest = {thing: name for name, thing in sorted(public(), key=lambda pair: -len(pair[0]))}
    topics: dict[str, dict[str, str]] = {topic: {} for topic in TOPICS}
    for thing, name in sorted(shortest.items(), key=lambda pair: pair[1].lower()):
        topics[topic_of[thing.__module__.split(".")[1]]][name] = f"{thing.__module__}.{thing.__name__}"
    return topics


def address(topic: str) -> str:
    return f"reference/{topic.lower().replace(' ', '-')}.md"


def python_page(topic: str, names: dict[str, str]) -> str:
    entries = (f"::: {path}\n    options: {{heading: {name}, toc_label: {name}}}" for name, path in names.items())
    return "\n\n".join([f"# {topic}", *entries])


def commands_page() -> str:
    group = application()
    lines = ["# Commands", "", inspect.cleandoc(group.help)]
    for name, command in group.commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = " ".join(["jaxmort", name, *(each.metavar or each.name.upper() for each in arguments), "[OPTIONS]"])
        lines += ["", f"## {name}", "", f"`{usage}`", "", inspect.cleandoc(command.help), ""]
        lines += ["| argument or option | meaning | default |", "|---|---|---|"]
        panels: dict[str, list[str]] = {"": []}
        for each in command.params:
            flag = "" if each in arguments else " / ".join(each.opts)
            value = "" if getattr(each, "is_flag", False) else each.metavar or each.name.upper()
            unset = each.default is None or each.default is False
            default = "required" if each.required else "" if unset else f"`{each.default}`"
            row = f"| `{f'{flag} {value}'.strip()}` | {escape(each.help or '', quote=False)} | {default} |"
            panels.setdefault(each.rich_help_panel or "", []).append(row)
        for panel, rows in panels.items():
            lines += [f"| **{panel}** | | |", *rows] if panel else rows
    return "\n".join(lines)


def index() -> str:
    rows = {"Commands": [f"[`{name}`]({address('Commands')}#{name})" for name in application().commands]}
    for topic, names in by_topic().items():
        rows[topic] = [f"[`{name.removeprefix('jm.')}`][{path}]" for name, path in names.items()]
    return "\n\n".join(f"**[{topic}]({address(topic)}):** {', '.join(links)}" for topic, links in rows.items())


def on_config(config: Any) -> None:
    section = next(entry["API"] for entry in config.nav if "API" in entry)
    section += [{topic: address(topic)} for topic in ("Commands", *TOPICS)]


def on_files(files: Any, config: Any) -> None:
    pages = {address(topic): python_page(topic, names) for topic, names in by_topic().items()}
    pages[address("Commands")] = commands_page()
    for path, source in {
        "index.md": "README.md",
        **{name: name for name in ("CHANGELOG.md", "CONTRIBUTING.md")},
    }.items():
        pages[path] = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Drop the mark that only the tests read, and the backslash that GitHub needs before a bar in a table's code."""
    markdown = re.sub(r"^(```\w+) slow$", r"\1", markdown, flags=re.M)
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)
    return markdown.replace(INDEX, index()) if INDEX in markdown else markdown
