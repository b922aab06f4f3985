import functools

import numpy as np
import pytest
import torch

from o3dsp_torch import Pulse, open_recording
from o3dsp_torch.data import modules
from o3dsp_torch.data.modules import RecordedData, SimulatedData
from o3dsp_torch.simulation.random_scenes import RandomScenes

from helpers import Still, cube


def simulated(workers=0):
    return SimulatedData(
        RandomScenes((8, 8), detect_prob=(0.5, 0.9)),
        Pulse.gaussian(1.0),
        frames=25,
        chunk=10,
        sequences=2,
        workers=workers,
    )


def fingerprints(loader):
    return [float(sequence.nansum()) for batch in loader for sequence in batch["frames"]]


def test_sequences_stream_in_chunks():
    batches = list(simulated().train_dataloader())
    assert [(batch["first"], *batch["frames"].shape) for batch in batches] == 2 * [
        (True, 2, 10, 8, 8),
        (False, 2, 10, 8, 8),
        (False, 2, 5, 8, 8),
    ]
    assert batches[0]["tof"].shape == (2, 8, 8)


def test_workers_change_nothing():
    assert fingerprints(simulated(workers=2).train_dataloader()) == fingerprints(
        simulated().train_dataloader()
    )


def test_splits_epochs_and_ranks_share_no_photons(monkeypatch):
    data = simulated()
    later = data.train_dataloader()
    later.sampler.set_epoch(1)
    seen = [
        fingerprints(loader)
        for loader in (data.train_dataloader(), later, data.val_dataloader(), data.test_dataloader())
    ]
    everything = [value for values in seen for value in values]
    assert len(set(everything)) == len(everything)
    monkeypatch.setattr(modules.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(modules.distributed, "get_world_size", lambda: 2)
    ranks = []
    for rank in (0, 1):
        monkeypatch.setattr(modules.distributed, "get_rank", lambda rank=rank: rank)
        ranks.append(set(fingerprints(data.train_dataloader())))
    assert not ranks[0] & ranks[1]


def test_a_recording_streams_in_order_and_withholds_its_last_rows(tmp_path):
    frame, row = np.mgrid[:60, :8]
    np.save(tmp_path / "f.npy", np.repeat((100.0 * frame + row)[..., None], 6, -1))
    opener = functools.partial(open_recording, tmp_path / "f.npy", axes="NHW", empty="none")
    data = RecordedData(opener, frames=40, chunk=10, crop=4, sequences=1, workers=2)
    train, val = (
        torch.cat([batch["frames"] for batch in loader], 1)
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert train.shape == (2, 40, 4, 4)
    assert (train.diff(dim=1) == 100).all()
    assert (train % 100).max() < 6 == (val % 100).min()


def test_simulated_histograms_come_with_a_photon_from_each():
    data = SimulatedData(
        Still(np.full((3, 4), 30.0), 0.2, 0.0, 100.0),
        Pulse.gaussian(1.0),
        frames=5,
        chunk=3,
        sequences=1,
        bins=50,
        exposure=400,
    )
    batches = list(data.train_dataloader())
    assert [tuple(batch["counts"].shape) for batch in batches] == [(2, 3, 3, 4, 50), (2, 2, 3, 4, 50)]
    assert batches[0]["counts"].sum(-1).mean() == pytest.approx(80, rel=0.05)
    assert (batches[0]["frames"] - 30).abs().max() < 6


def test_a_still_cube_is_split_and_a_sequence_keeps_its_order(tmp_path):
    counts = cube(np.full((6, 8, 5), 10.0) + 9 * np.arange(6)[:, None, None], 60, 10, 64)
    for name, array in (("still.npy", counts[0]), ("moving.npy", counts)):
        np.save(tmp_path / name, array)
        opener = functools.partial(open_recording, tmp_path / name, axes="NHWT"[-array.ndim :])
        batches = RecordedData(opener, crop=None, sequences=1, batch_size=1, bins=64).train_dataloader()
        read = torch.cat([batch["counts"][0] for batch in batches])
        assert torch.equal(read if array.ndim == 4 else read.sum(0), array[..., :6, :, :])
