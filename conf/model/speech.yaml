# Two stages: envelope detectors and an LSTM decode the sound, and a small network its states.
_target_: decoders.SpeechModel
name: speech

representation: mel  # mfcc, lpc, lsf, rc or lar; none trains end to end, as without audio
size: null           # its number of values; by default 40 for mel, 13 for mfcc, and else 10
context: causal      # the window lies before the sound; or anticausal, or centred
front_end: envelope  # or resnet, which has no patterns
branches: 30         # at most; those that know nothing of the speech are left out
units: 30            # of the LSTM, in each direction
filter_length: null  # seconds; by default 25 samples, which at 1 kHz is 0.025
smoothing: 0.015     # seconds
step: 0.01           # seconds between the values of an envelope
max_frequency: null  # Hz; by default all that the recordings hold, up to 430
