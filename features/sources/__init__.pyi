# The public names. lazy_loader reads this file too, and imports each name on first use.

from .beamformer import recipsiicos as recipsiicos
from .beamformer import recipsiicos_filters as recipsiicos_filters
from .group import group_inverse as group_inverse
from .networks import psiicos as psiicos
from .waves import travelling_waves as travelling_waves
