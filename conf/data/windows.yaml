# How every source of data is cut into windows. A predictor carries its own.
channels: null    # such as [Fp1-Fp2,Cz]; by default the brain channels that all recordings have
window: 4.0       # seconds
hop: null         # seconds; by default a quarter of the window
reference: auto   # none, average, or channels; auto is average for 16 or more scalp electrodes
highpass: 0.3     # Hz, or null
notch: [50, 60]   # mains frequencies, removed with their harmonics; or null
