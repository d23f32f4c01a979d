# @package _global_
# What stage one decodes, for experiment=words (figure 39b). With none, there is no stage one.
hydra:
  sweeper:
    params:
      model.representation: mel,mfcc,lpc,lsf,rc,lar,none
