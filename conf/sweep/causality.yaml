# @package _global_
# Signal from before, around or after the sound, for experiment=words (figure 39c).
hydra:
  sweeper:
    params:
      model.context: causal,centred,anticausal
