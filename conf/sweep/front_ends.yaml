# @package _global_
# Envelope detectors against a ResNet, for experiment=words (figure 39a).
hydra:
  sweeper:
    params:
      model.front_end: envelope,resnet
