# A simulated patient, whose high gamma on a shaft of contacts leads the words that they say.
defaults:
  - windows
  - _self_

_target_: cortiscope.studies.SimulatedSpeech
words: 8          # synthesised, up to 12
repetitions: 30   # of each
sounds: null      # a folder of files such as WORD_1.wav, to say in place of the synthesised words
contacts: 8
noise: 1.0        # the strength of the 1/f background
spread: 0.7       # contacts that a source reaches to either side; at 0 it shows on one alone
microphone: 0.0   # the strength of sound that leaks into the first two contacts
seed: 0
