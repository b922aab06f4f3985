"""A block of frames with its maps, as one CUDA graph."""

from typing import Any

import torch
from torch import Tensor

from .base import PhotonFilter

_WARM_UPS = 3  # so that the libraries have made their handles and plans, which a capture cannot


class CapturedBlock:
    """Replays `advance` and `all_maps` with one launch, for blocks of one shape and without gradients.

    Unlike a layer, it keeps its `state` and changes it in place. The next call also overwrites the maps.

    Args:
        layer: a pyramid, an `O3DSP` or a histogram, on the GPU.
        frames: a block (..., N, H, W) there, of which only the shape and dtype count.
        state: to go on from; by default a fresh one.
    """

    @torch.no_grad()
    def __init__(self, layer: PhotonFilter[Any], frames: Tensor, state: Any = None) -> None:
        if not frames.is_cuda:
            raise ValueError(
                f"a graph needs frames on CUDA, got {frames.device}; call the layer itself there"
            )
        self._layer, self._frames = layer, torch.full_like(frames, torch.nan)
        start = layer.advance(self._frames[..., :0, :, :], state)
        self.state = layer.state_type(*(field.clone() for field in start))
        with torch.cuda.device(frames.device):
            aside, self._graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
            aside.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(aside):
                for _ in range(_WARM_UPS):
                    layer.all_maps(layer.advance(self._frames, self.state))
            torch.cuda.current_stream().wait_stream(aside)
            with torch.cuda.graph(self._graph):
                for kept, field in zip(self.state, layer.advance(self._frames, self.state), strict=True):
                    kept.copy_(field)
                self._maps = layer.all_maps(self.state)

    @torch.no_grad()
    def __call__(self, frames: Tensor) -> dict[str, Tensor]:
        if frames.shape != self._frames.shape:
            raise ValueError(
                f"the graph is for blocks of {tuple(self._frames.shape)}, got {tuple(frames.shape)}; capture "
                "another"
            )
        self._frames.copy_(frames)
        self._graph.replay()
        return self._maps
