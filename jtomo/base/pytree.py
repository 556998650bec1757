"""Frozen dataclasses as JAX pytrees, with no import of JAX until one is wanted."""

import dataclasses
from collections.abc import Sequence
from typing import Any


class _Labels:
    """The fields that are not leaves. They are compared by value, so that two problems alike share compiled code."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Labels) and all(
            # Where a value was read from makes no difference to any function of it.
            name in ("source", "sources", "notes") or _same(value, other.fields[name])
            for name, value in self.fields.items()
        )

    def __hash__(self) -> int:
        return hash(tuple(self.fields))


def _same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if hasattr(one, "equals"):
        return bool(one.equals(other))
    if hasattr(one, "tolist") and hasattr(other, "tolist"):
        return one.tolist() == other.tolist()
    return bool(one == other)


def register(cls: type, leaves: Sequence[str]) -> None:
    """Make these fields the leaves. A copy is rebuilt without the class's checks, which traced arrays could not take."""
    from jax import tree_util

    labels = [field.name for field in dataclasses.fields(cls) if field.name not in leaves]

    def flatten(value: Any) -> tuple[list[tuple[Any, Any]], _Labels]:
        children = [(tree_util.GetAttrKey(name), getattr(value, name)) for name in leaves]
        return children, _Labels({name: getattr(value, name) for name in labels})

    def unflatten(static: _Labels, children: Any) -> Any:
        value = object.__new__(cls)
        vars(value).update(static.fields, **dict(zip(leaves, children, strict=True)))
        return value

    tree_util.register_pytree_with_keys(cls, flatten, unflatten)
