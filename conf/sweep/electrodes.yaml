# @package _global_
# All the channels against halves of them, for any experiment (figure 39d).
hydra:
  sweeper:
    params:
      data.subset: all,first,second,odd,even
