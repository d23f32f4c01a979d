"""How much a recording may lack and still be repaired, and the refusal of one that lacks more.

Method: Limits of a repair
--------------------------
Where too little is left, the file is refused, or the window keeps its fault, with a message that
says what is needed. A [repair](#repair-of-electrodes) needs:

- at least four of the independent inputs, and half of them on the scalp, or three quarters for
  intracranial contacts and MEG;
- 75% of the inputs' variance to be known afterwards;
- for intracranial contacts and MEG, also 30% of the lost inputs' own variance.

So a predictor of four channels or fewer repairs nothing, and neither does one of over 512. A
predictor of sources loses one independent input with each electrode. If over a sixth of the
electrodes clip or make an excursion at once, that is a movement, and the window is not repaired.
Nor is a fault in an eye or heart channel.

An electrode that is all zeros or absent may be the reference. The first window decides: at a
reference, the potential that the other electrodes give for its place is near zero. Where it is not,
or that is in doubt, the electrode is repaired. So a dead Cz can be taken for the reference, if the
true one is its neighbour FCz or CPz.

A predictor with no reference of its own (by default, one of under 16 electrodes) would read every
channel wrongly after such a mistake. It trusts that test only on the midline. Otherwise it
estimates both the electrode and what all channels have in common, which is right in either case,
but gives less sure answers.
"""

import numpy as np

from cortiscope.io.channels import MissingChannelError
from cortiscope.io.recording import Recording, refuse_bad_channels
from cortiscope.studies import reconstruction
from decoders.preprocessing import Pipeline
from decoders.repair import Loss
from features.errors import InputError

FEWEST_LEFT = 4
"""No input is estimated from fewer independent ones."""
# The shares of the independent inputs that must be left.
_LEFT_ON_SCALP, _LEFT_ELSEWHERE = 0.5, 0.75
_LEAST_OF_ALL = 0.75
"""The share of the inputs' variance that must be known after a repair."""
_LEAST_OF_LOST = 0.3
"""And of the lost inputs' own, off the scalp, where one contact may hold all that matters."""


class TooLittleLeftError(MissingChannelError):
    """Channels are absent, and cannot be estimated."""

    why = ""

    def explained(self, needed_by: str = "", rename: str = "--rename OLD={}") -> str:
        return f"{super().explained(needed_by, rename)}\n{self.why}"


def why_beyond_repair(pipeline: Pipeline, loss: Loss) -> str:
    """Say what a repair would need, or nothing if enough is left."""
    if not (lost := loss.unknown.shape[1]):
        return ""
    repair = loss.fallback
    scalp = reconstruction.reads_scalp(pipeline)
    rank = repair.rank
    share = _LEFT_ON_SCALP if scalp else _LEFT_ELSEWHERE
    needed = max(int(np.ceil(share * rank)), FEWEST_LEFT)
    if needed >= rank:
        return "With so few inputs, none can be estimated from the others."
    if rank - lost < needed:
        return (
            f"To estimate the rest, {needed} of the {rank} independent inputs are needed, and "
            f"this gives {max(rank - lost, 0)}."
        )
    centred = scalp and not pipeline.sources and reconstruction.common_offset(pipeline).all()
    known = repair.recoverable(loss.unknown, bool(centred))
    if known.of_all < _LEAST_OF_ALL:
        return (
            f"The remaining channels explain only {known.of_all:.0%} of the signal's "
            f"variance, and {_LEAST_OF_ALL:.0%} is needed to estimate the rest."
        )
    if repair.edges and not scalp and known.of_lost < _LEAST_OF_LOST:
        return (
            f"The other channels explain only {known.of_lost:.0%} of the lost channels' "
            f"variance, and {_LEAST_OF_LOST:.0%} is needed to estimate them."
        )
    return ""


def refuse_lacking(pipeline: Pipeline, recording: Recording, why: str) -> None:
    """Refuse a recording if a channel is absent or marked bad, and add why there is no repair."""
    try:
        picks = recording.derivation(pipeline.recorded).picks
    except MissingChannelError as missing:
        error = TooLittleLeftError(*missing.args)
        error.why = why
        raise error from None
    try:
        refuse_bad_channels(recording.pick(picks), "the model")
    except InputError as marked:
        raise InputError(f"{marked} {why}") from None
