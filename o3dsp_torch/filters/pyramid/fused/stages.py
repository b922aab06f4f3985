"""Which twins a read-out takes."""

from ..neighbours import Neighbours
from ..readout import Stages
from .evidence import summed
from .proposals import gathered, peaks
from .refiner import refined
from .scorer import scored
from .slopes import sloped, wide
from .space import cached

FUSED = Stages(cached(Neighbours), peaks, summed, scored, wide, gathered, sloped, refined)
