"""Weights for a network with more inputs than they were trained on. New inputs start with no weight."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError
from .config import EVIDENCE_VERSION, PyramidConfig, changed
from .slopes import SLOPE_CONTEXT, SLOPED

TRAITS_IN, CONTEXT_IN = "second.recall.read.0.weight", "second.enter.0.weight"


def trained_config(entry: dict[str, Any], name: Any) -> PyramidConfig:
    """That of the checkpoint `name`, whose `entry` must be for today's evidence."""
    if (version := entry["options"]["evidence"]) != EVIDENCE_VERSION:
        raise InputError(
            f"{name} was trained on version {version} of the evidence, and this pyramid gives version "
            f"{EVIDENCE_VERSION}; use the release that trained it, or train anew"
        )
    return changed(PyramidConfig(), entry["options"]["config"])


def widened(
    weights: dict[str, Tensor], trained: PyramidConfig, config: PyramidConfig, name: Any
) -> dict[str, Tensor]:
    """The `weights` of a `trained` filter, for one with this `config`."""
    grown = replace(
        trained, slopes=trained.slopes or config.slopes, own_inputs=max(trained.own_inputs, config.own_inputs)
    )
    for key, value in vars(grown).items():
        if value != getattr(config, key):
            raise InputError(
                f"the weights of {name} are for {key}={value}, not {getattr(config, key)}; "
                "leave that as it is, or train from weights=None"
            )

    if config == trained:
        return weights

    def with_zeros(weight: Tensor, at: int, count: int) -> Tensor:
        return torch.cat([weight[:, :at], weight.new_zeros(len(weight), count), weight[:, at:]], 1)

    traits, context = (weights[f"readout.{key}"] for key in (TRAITS_IN, CONTEXT_IN))
    if config.slopes and not trained.slopes:
        traits = with_zeros(traits, traits.shape[1], SLOPED)
        context = with_zeros(context, context.shape[1] - trained.own_inputs, SLOPE_CONTEXT)
    context = with_zeros(context, context.shape[1], config.own_inputs - trained.own_inputs)
    return weights | {f"readout.{TRAITS_IN}": traits, f"readout.{CONTEXT_IN}": context}
