"""A NamedTuple's `_asdict` and `_replace`, which `torch.compile` cannot trace in the older torch releases."""

from typing import Any, TypeVar

Fields = TypeVar("Fields", bound=tuple[Any, ...])


def by_name(fields: Any) -> dict[str, Any]:
    return {name: getattr(fields, name) for name in type(fields)._fields}


def replaced(fields: Fields, **changes: Any) -> Fields:
    return type(fields)(**{**by_name(fields), **changes})
