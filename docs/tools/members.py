"""Which members of a class the API page lists."""

from typing import Any

import griffe


def _is_field(member: griffe.Object | griffe.Alias) -> bool:
    # Griffe marks neither a ClassVar nor a property as belonging to the instance.
    return "instance-attribute" in member.labels and member.annotation is not None


def _is_keyword_only(member: griffe.Object | griffe.Alias) -> bool:
    return _is_field(member) and "kw_only=True" in str(member.value)


def _is_listed(member: griffe.Object | griffe.Alias, owner: griffe.Class) -> bool:
    is_enum = any(str(base).endswith("Enum") for base in owner.bases)
    return is_enum or member.name == "__init__" or member.has_docstring or _is_field(member)


class Members(griffe.Extension):
    """Every field, inherited ones first, every member of an enum, and whatever else has a docstring."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        inherited = [
            cls.inherited_members[name]
            for base in reversed(cls.mro())
            for name, member in base.members.items()
            if name not in cls.members and _is_field(member)
        ]
        own = [member for member in cls.members.values() if _is_listed(member, cls)]
        for member in inherited:
            member.inherited = False
        # As in the constructor, the fields that are given only by keyword come last.
        members = sorted(inherited + own, key=lambda each: (not _is_field(each), _is_keyword_only(each)))
        cls.members = {member.name: member for member in members}
