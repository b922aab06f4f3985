"""`scorer.listener`, on the candidates that exist."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....kernels.pyramid import messages as kernels
from ....kernels.simd import LANES
from ..config import RINGS
from ..evidence import Evidence
from ..neighbours import rises
from ..scorer import TOLERANCE, WIDENING, Graph
from .space import copied, fresh, reused


def rings_of(evidence: Evidence, graph: Graph) -> tuple[np.ndarray, list[kernels.Ring]]:
    """The candidates that exist, counted through all (P, K), and who hears whom among them."""
    absent, place = evidence.absent.numpy(), fresh(*evidence.place.shape)
    place[:] = np.where(absent, np.float32(-1e4), evidence.place.numpy(force=True))
    items = np.flatnonzero(~absent)
    pixel = items // place.shape[1]
    first_row = np.concatenate([[0], np.bincount(pixel, minlength=len(place)).cumsum()])
    index, alike = graph.around.index.numpy(), graph.alike.contiguous().numpy()
    rise = rises(graph.slope, RINGS).numpy()
    return items, [
        kernels.Ring(place, first_row, pixel, index[k], alike[k], rise[k], 1 / (TOLERANCE * WIDENING**k))
        for k in range(RINGS)
    ]


class Listen(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, hidden: Tensor, said: Tensor, ring: kernels.Ring) -> Tensor:
        (rows, width), message = hidden.shape, said.shape[1]
        heard = torch.empty(rows + 1, width + 8 * message, dtype=torch.float32)  # the last vector spills
        own, theirs = hidden.detach().contiguous().numpy(), copied("theirs", said)
        kernels.listen(reused("work", kernels.WORK), ring, own, theirs, (width, message), heard.numpy())
        context.save_for_backward(said)
        context.ring = ring
        return heard[:-1]

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> Any:
        (said,) = context.saved_tensors
        rows, message = said.shape
        to_heard, to_said = copied("to heard", gradient[:, -8 * message :]), gradient.new_zeros(rows, LANES)
        work, theirs = reused("work", kernels.WORK), copied("theirs", said)
        kernels.listen_backward(work, context.ring, theirs, to_heard, message, to_said.numpy())
        return gradient[:, : -8 * message], to_said[:, :message], None
