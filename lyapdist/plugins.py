"""Finding stabilizers and scores by name: built in, registered, or installed as entry points."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from lyapdist.errors import LyapdistError, suggest

Item = TypeVar("Item", bound=Any)  # anything with a `name`


def check_name(name: object, role: str) -> None:
    """Names become keys of specs and variables of stores."""
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name)):
        raise LyapdistError(
            f"{name!r} cannot name {role}. Use up to 40 lower-case letters, digits and "
            "underscores, starting with a letter."
        )


class Registry(Generic[Item]):
    """The items of one `kind`. `wrap` makes one of an entry point's name and plain function."""

    def __init__(
        self,
        kind: type[Item],
        built_in: Mapping[str, Item],
        wrap: Callable[[str, Any], Item] | None = None,
    ) -> None:
        self._kind = kind
        self._built_in = built_in
        self._wrap = wrap
        self._noun = kind.__name__.lower()
        self.registered: dict[str, Item] = {}

    @cached_property
    def installed(self) -> dict[str, EntryPoint]:
        return {one.name.lower(): one for one in entry_points(group=f"lyapdist.{self._noun}s")}

    def names(self) -> tuple[str, ...]:
        """The built-in names, then the users' own. No plugin is imported."""
        own = (self.registered.keys() | self.installed.keys()) - self._built_in.keys()
        return (*self._built_in, *sorted(own))

    def get(self, name: str | Item) -> Item:
        """The item called `name`, in upper or lower case."""
        if isinstance(name, self._kind):
            return name
        if not isinstance(name, str):
            raise LyapdistError(
                f"The {self._noun} is {name!r}. Give a name, or a {self._kind.__name__}."
            )
        key = name.strip().lower()
        if found := self._built_in.get(key) or self.registered.get(key):
            return found
        if key not in self.installed:
            raise LyapdistError(f"There is no {self._noun} {name!r}. {suggest(key, self.names())}")
        return self.registered.setdefault(key, self._load(key, self.installed[key]))

    def add(self, item: Item) -> Item:
        if item.name in self._built_in:
            raise LyapdistError(f"{item.name!r} is a built-in {self._noun}. Choose another name.")
        self.registered[item.name] = item
        return item

    def _load(self, name: str, point: EntryPoint) -> Item:
        try:
            found = point.load()
        except Exception as error:
            raise LyapdistError(
                f"The plugin {name!r} ({point.value}) failed to load: {error!r}. "
                "Repair or uninstall its package."
            ) from error
        if self._wrap and callable(found):
            found = self._wrap(name, found)
        if not isinstance(found, self._kind) or found.name != name:
            kind = self._kind.__name__
            raise LyapdistError(
                f"The entry point {name!r} ({point.value}) is not a {kind} of that name. "
                f"Point it at {kind}({name!r}, ...)."
            )
        return found
