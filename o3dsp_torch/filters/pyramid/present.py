"""On a CPU, a look-up skips the candidates that are absent, which in a clear scene are most."""

from torch import Tensor

from ..backends import can_peek


class Present:
    """Gives each candidate that is not `absent` (P, K) a pixel of its own, where that pays."""

    def __init__(self, absent: Tensor, skip: bool = True) -> None:
        self._shape = absent.shape
        self._item = (~absent).flatten().nonzero()[:, 0] if skip and can_peek(absent) else None

    def pixels(self, values: Tensor) -> Tensor:
        """Of `values` (P, ...)."""
        return values if self._item is None else values.index_select(0, self._item // self._shape[1])

    def candidates(self, values: Tensor) -> Tensor:
        """Of `values` (P, K, ...)."""
        return values if self._item is None else values.flatten(0, 1).index_select(0, self._item).unsqueeze(1)

    def among_all(self, values: Tensor) -> Tensor:
        """The reverse of `candidates`, with 0 for the others."""
        if self._item is None:
            return values
        every = values.new_zeros(self._shape.numel(), *values.shape[2:])
        return every.index_copy(0, self._item, values.squeeze(1)).unflatten(0, self._shape)
