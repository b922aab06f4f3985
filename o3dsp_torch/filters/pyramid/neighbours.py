"""The eight neighbours of each pixel, at a few distances."""

import math
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import can_peek

DISTANCES = (1, 2, 4, 8)  # a "ring" is an index into these
AXES = ((0, 1), (1, 1), (1, 0), (1, -1))  # neighbours 2a and 2a + 1 face each other along axis a


class Neighbours:
    """For images of `shape` (B, H, W), whose P pixels are the rows of a table.

    A neighbour that would lie outside the image is the pixel itself, and `outside` marks it.
    """

    asked: Tensor | None = None  # (P,): the pixels that are linked, if not all

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        (batch, height, width), reach = shape, DISTANCES[-1]
        number = torch.arange(batch * height * width, device=device).view(shape)
        padded = functional.pad(number, (reach,) * 4, value=-1)
        rings = [
            padded.narrow(1, reach + step * down, height).narrow(2, reach + step * across, width)
            for distance in DISTANCES
            for down, across in AXES
            for step in (distance, -distance)
        ]
        index = torch.stack(rings).flatten(1)
        self._link(torch.where(index < 0, number.flatten(), index))

    def _link(self, planes: Tensor) -> None:
        self.planes = planes  # (rings x 8, P)
        self.number = torch.arange(planes.shape[1], device=planes.device).unsqueeze(1)
        self.index = planes.unflatten(0, (-1, 8)).mT.contiguous()  # (rings, P, 8), as is `outside`
        self.outside = self.index == self.number

    def linked(self, planes: Tensor, asked: Tensor | None = None) -> "Neighbours":
        other = object.__new__(Neighbours)
        other._link(planes)
        other.asked = asked
        return other

    def among(self, asked: Tensor) -> "Neighbours":
        """As if the pixels that are not `asked` (P,) lay outside the image."""
        return self.linked(
            torch.where(rows_at(asked, self.planes) & asked, self.planes, self.number.T), asked
        )

    def only(self, pixels: Tensor) -> "Neighbours":
        """The same for a table that has rows for these `pixels` alone."""
        own = torch.arange(len(pixels), device=pixels.device)
        row = torch.full_like(self.number[:, 0], -1).index_copy_(0, pixels, own)
        planes = rows_at(row, self.planes.index_select(1, pixels))
        return self.linked(torch.where(planes < 0, own, planes))

    def __call__(self, table: Tensor, ring: int) -> Tensor:
        """The rows of `table` (P, ...) around each pixel, as (P, 8, ...)."""
        return table.index_select(0, self.index[ring].flatten()).view(len(table), 8, *table.shape[1:])

    def rings(self, table: Tensor, count: int = len(DISTANCES)) -> Tensor:
        """The same for the first `count` rings at once, as (count, P, 8, ...)."""
        index = self.index[:count].flatten()
        return table.index_select(0, index).view(count, len(table), 8, *table.shape[1:])

    def summed(self, table: Tensor, reach: int) -> Tensor:
        """`table` (P, C) over the square that reaches 1 or 2 pixels from each: across, and then down."""
        for axis in (0, 4):
            lines = torch.cat([*self.index[:reach, :, axis : axis + 2]], 1)
            lines = torch.cat([self.number, lines.masked_fill(lines == self.number, len(table))], 1)
            padded = functional.pad(table, (0, 0, 0, 1))
            # A bag is several times as fast, but a loop in ONNX.
            table = (
                functional.embedding_bag(lines, padded, mode="sum")
                if can_peek(table) and not table.requires_grad
                else rows_at(padded, lines).sum(1)
            )
        return table


def side_by_side(parts: list[Neighbours]) -> Neighbours:
    """For images of several shapes, whose rows follow each other."""
    starts = accumulate((len(part.number) for part in parts[:-1]), initial=0)
    return parts[0].linked(torch.cat([x.planes + start for x, start in zip(parts, starts, strict=True)], 1))


def geometric(first: float, ratio: float, count: int, like: Tensor) -> Tensor:
    """A weight for each ring or scale. It is made on the device, since a copy to it would wait."""
    return first * (math.log(ratio) * torch.arange(count, dtype=like.dtype, device=like.device)).exp()


def rises(slope: Tensor, count: int = len(DISTANCES)) -> Tensor:
    """(count, P, 8): how much farther a plane with this `slope` (P, 2) lies at each neighbour."""
    along = torch.stack([down * slope[:, 0] + across * slope[:, 1] for down, across in AXES])
    facing = torch.stack([along, -along], 1).flatten(0, 1).T.contiguous()
    return torch.stack([distance * facing for distance in DISTANCES[:count]])


def mean_around(images: Tensor, side: int, inside: bool = True) -> Tensor:
    """Of so many pixels a side in `images` (B, H, W, C): of those `inside`, or with zeros beyond."""
    planes = images.movedim(-1, 1)
    if not planes.is_cpu:  # CUDA's gradient is wrong for padded planes whose channels come last
        planes = planes.clone(memory_format=torch.contiguous_format)
    for down, across in ((side, 1), (1, side)) if side > 3 else ((side, side),):
        padding = down // 2, across // 2
        planes = functional.avg_pool2d(planes, (down, across), 1, padding, count_include_pad=not inside)
    return planes.movedim(1, -1)


def patches(shape: tuple[int, ...], down: int, across: int, device: torch.device) -> tuple[Tensor, int]:
    """(P,): each pixel's patch of that size, counted through the batch; and their number."""
    image, row, column = (torch.arange(n, device=device) for n in shape)
    rows, columns = -(-shape[1] // down), -(-shape[2] // across)
    patch = (rows * image.view(-1, 1, 1) + row.unsqueeze(1) // down) * columns + column // across
    return patch.flatten(), shape[0] * rows * columns


def rows_at(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`, by one `index_select`."""
    return table.index_select(0, index.flatten()).unflatten(0, index.shape)
