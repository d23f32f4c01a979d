# The public names. lazy_loader reads this file too, and imports each name on first use.
# Configs name these classes in `_target_`.

from .data import BidsData as BidsData
from .data import ManifestData as ManifestData
from .simulate.data import SimulatedAnimals as SimulatedAnimals
from .simulate.data import SimulatedChain as SimulatedChain
from .simulate.data import SimulatedData as SimulatedData
from .simulate.data import SimulatedMovement as SimulatedMovement
from .simulate.data import SimulatedSleep as SimulatedSleep
from .simulate.data import SimulatedSpeech as SimulatedSpeech
