"""Which twins a read-out takes."""

from ..readout import Stages
from .evidence import summed
from .proposals import gathered, peaks
from .refiner import refined
from .scorer import scored
from .slopes import sloped, wide

FUSED = Stages(peaks, summed, scored, wide, gathered, sloped, refined)
