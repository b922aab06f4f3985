"""Classes that stored files name by a path at which they no longer are."""

MOVED = {
    f"o3dsp_torch.{old}": f"o3dsp_torch.{new}"
    for old, new in {
        # In saved configs.
        "data.image_scenes.ImageScene": "simulation.image_scenes.ImageScene",
        "data.random_scenes.RandomScenes": "simulation.random_scenes.RandomScenes",
        "data.scenes.Head": "simulation.scenes.Head",
        "data.scenes.MovingRectangles": "simulation.scenes.MovingRectangles",
        "data.scenes.RandomWalk": "simulation.scenes.RandomWalk",
        "data.scenes.SinglePixel": "simulation.scenes.SinglePixel",
        # In what `torch.save` wrote.
        "filters.bounded.Bounded": "filters.o3dsp.bounded.Bounded",
        "filters.o3dsp.O3DSP": "filters.o3dsp.layer.O3DSP",
        "filters.o3dsp_step.O3DSPState": "filters.o3dsp.step.O3DSPState",
        "filters.readout.Readout": "filters.tracker.v1.readout.Readout",
        "filters.tracker.SurfaceTracker": "filters.tracker.layer.SurfaceTracker",
        "filters.tracker.v1.Readout": "filters.tracker.v1.readout.Readout",
        "filters.tracker_step.TrackerState": "filters.tracker.state.TrackerState",
        "kernels.o3dsp.Plan": "migrations.names.Dropped",
    }.items()
}
# The parts of the NumPy arrays in such a cache.
IN_DROPPED_CACHES = (
    "numpy.dtype",
    "numpy.ndarray",
    "numpy.core.multiarray._reconstruct",
    "numpy._core.multiarray._reconstruct",
)


class Dropped:
    """Stands in for a cache that an old layer holds, and that no code reads any more."""

    def __new__(cls, *fields: object) -> "Dropped":
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass
