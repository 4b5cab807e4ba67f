"""The names of a domain's boundaries or regions, where some have a second spelling."""

from collections.abc import Iterable


class Names(tuple[str, ...]):
    """A tuple of names. `in` also finds the `unlisted` ones, such as the number of an Exodus block that has a name."""

    unlisted: frozenset[str] = frozenset()

    @classmethod
    def of(cls, names: Iterable[str], unlisted: frozenset[str]) -> "Names":
        """These names, of which those in `unlisted` are not shown."""
        given = list(names)
        found = cls(name for name in given if name not in unlisted)
        found.unlisted = unlisted.intersection(given)
        return found

    @classmethod
    def of_all(cls, several: list[tuple[str, ...]]) -> "Names":
        """The names of several domains, each once."""
        found = cls(dict.fromkeys(name for names in several for name in names))
        found.unlisted = frozenset().union(*(names.unlisted for names in several if isinstance(names, Names)))
        return found

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self.unlisted
