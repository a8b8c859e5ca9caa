"""MkDocs hooks that fill in the reference, and bring in the files that pages link to.

`mkdocs build --strict` fails on every warning given here.
"""

import inspect
import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

import click
from mkdocs.structure.files import File, InclusionLevel

import lyapdist
from lyapdist.analysis import Results
from lyapdist.analysis.plots import Plots
from lyapdist.cli import main

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=(#[^)\s]*)?\))")
CODE = re.compile(r"(^ *```.*?^ *```$|`[^`\n]+`)", re.MULTILINE | re.DOTALL)
LIST_ITEM = re.compile(r"^- .*\n(?:  .*\n)*", re.MULTILINE)
PUBLIC_NAME = re.compile(r"`((?:ld|ds)\.[\w.]+)`")
PUBLIC = {
    **{f"ld.{name}": getattr(lyapdist, name) for name in lyapdist.__all__ if name[0] != "_"},
    "ds.lyapdist": Results,
    "ds.lyapdist.plot": Plots,
}
log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    """Add the README, and a page for each file outside docs/ that a page links to."""
    waiting = ["README.md"]
    for page in files.documentation_pages():
        page.content_string = _relink(page.content_string, f"docs/{page.src_uri}", waiting)
    for path in waiting:  # grows as linked pages link further
        if files.get_file_from_path(_place(path)) is None:
            hidden = InclusionLevel.NOT_IN_NAV if path != "README.md" else InclusionLevel.INCLUDED
            content = _content(path, waiting)
            files.append(File.generated(config, _place(path), content=content, inclusion=hidden))
    return files


def _place(path: str) -> str:
    """Where a path of the repository stands in the site."""
    if path.startswith("docs/") and not path.startswith("docs/tools"):
        return path.removeprefix("docs/")
    if path == "README.md":
        return "index.md"
    return f"repository/{path.replace('.', '_')}" + (".png" if path.endswith(".png") else ".md")


def _relink(text: str, source: str, waiting: list[str]) -> str:
    def moved(link: re.Match) -> str:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if path.startswith("..") or not (ROOT / path).exists():
            log.warning(f"{source} links to {link[0]}, which is not in the repository.")
        elif _place(path).startswith("repository/"):
            waiting.append(path)
        return posixpath.relpath(_place(path), posixpath.dirname(_place(source)) or ".")

    parts = CODE.split(text)
    parts[::2] = [LINK.sub(moved, prose) for prose in parts[::2]]
    return "".join(parts)


def _content(path: str, waiting: list[str]) -> str | bytes:
    file = ROOT / path
    if file.suffix == ".png":
        return file.read_bytes()
    if file.is_dir():
        names = sorted(one.name for one in file.iterdir() if one.name[0] not in "._")
        listing = "".join(f"- [{name}]({file.name}/{name})\n" for name in names)
        return _relink(f"# {path}\n\n{listing}", path, waiting)
    if file.stat().st_size > 100_000 or b"\0" in file.read_bytes():
        return f"# {path}\n\nThis data file is in the repository."
    text = file.read_text(encoding="utf-8")
    if file.suffix == ".md":
        return _relink(text, path, waiting)
    return f"# {path}\n\n````{file.suffix[1:]}\n{text}\n````"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    if unlisted := PUBLIC.keys() - set(PUBLIC_NAME.findall(markdown)):
        log.warning(f"reference.md does not list {', '.join(sorted(unlisted))}.")
    markdown = LIST_ITEM.sub(_references, markdown)
    return markdown + "".join(_help_texts(click.Context(main, info_name="lyapdist")))


def _references(item: re.Match) -> str:
    """Replace an item of a list by the full reference of the public names in it."""
    return "".join(map(_reference, PUBLIC_NAME.findall(item[0]))) or item[0]


def _reference(name: str) -> str:
    """The mkdocstrings directive for a public name, or for each method of an accessor."""
    thing = PUBLIC[name]
    members = vars(thing) if inspect.isclass(thing) else {}
    for key, member in {"": thing, **members}.items():
        is_code = inspect.isroutine(member) or isinstance(member, property) or not key
        docstring = getattr(member, "__func__", member).__doc__ if is_code else ""
        # A dataclass without a docstring is given its signature as one.
        is_missing = not docstring or docstring.startswith(f"{thing.__name__}(")
        if is_code and is_missing and not key.startswith("_"):
            log.warning(f"{name}{'.' * bool(key)}{key} has no docstring.")
    if thing in (Results, Plots):  # their methods are made from functions
        methods = {key: one for key, one in members.items() if inspect.isfunction(one)}
        return "".join(
            _directive(f"{name}.{key}", methods[key]) for key in methods if key[0] != "_"
        )
    return _directive(name, thing)


def _directive(name: str, thing) -> str:
    options = f"    options: {{heading: {name}, toc_label: {name}}}"
    return f"::: {thing.__module__}.{thing.__qualname__}\n{options}\n\n"


def _help_texts(context: click.Context) -> Iterator[str]:
    """A section with the `--help` of each command under that of `context`."""
    group = context.command
    for name in group.list_commands(context) if isinstance(group, click.Group) else []:
        command = group.get_command(context, name)
        if command.hidden:
            continue
        inner = click.Context(command, context, name, terminal_width=88)
        if not command.help:
            log.warning(f"{inner.command_path} has no docstring.")
        yield f"\n### {inner.command_path}\n\n```text\n{command.get_help(inner)}\n```\n"
        yield from _help_texts(inner)
