# The rates of spikes, and of each kind of ripple, in every window.
_target_: decoders.EpilepsyModel
name: epilepsy

spikes: true
ripples: null   # by default in intracranial recordings at 625 Hz or more
pool: null      # use the mean and the busiest channel; by default if each subject has one label
head: logistic  # or svm, mlp
