"""NamedTuples of tensors. In older torch releases, `torch.compile` cannot trace `_asdict` and `_replace`."""

from typing import Any, TypeVar

from torch import Tensor

Fields = TypeVar("Fields", bound=tuple[Any, ...])


def by_name(fields: Any) -> dict[str, Any]:
    return {name: getattr(fields, name) for name in type(fields)._fields}


def replaced(fields: Fields, **changes: Any) -> Fields:
    return type(fields)(**{**by_name(fields), **changes})


def taken(fields: Fields, rows: Tensor) -> Fields:
    return type(fields)(*(x.index_select(0, rows) for x in fields))


def put(fields: Fields, rows: Tensor, part: Fields) -> Fields:
    """The reverse of `taken`."""
    return type(fields)(*(x.index_copy(0, rows, new) for x, new in zip(fields, part, strict=True)))


def chosen(where: Tensor, fields: Fields, others: Fields) -> Fields:
    """The rows of `fields` `where` (P,), and elsewhere those of `others`."""
    pairs = zip(fields, others, strict=True)
    return type(fields)(*(x.where(where.view(-1, *[1] * (y.ndim - 1)), y) for x, y in pairs))
