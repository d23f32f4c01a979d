# @package _global_
# Jobs as an array on Slurm. The nodes must see the data, `out` and this Python environment.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    name: cortiscope
    partition: null        # the cluster's default
    account: null
    cpus_per_task: 1
    mem_gb: 8
    gpus_per_node: null
    timeout_min: 120
    max_num_timeout: 3     # times that a job out of time is requeued, to go on from its checkpoints
    array_parallelism: 32  # jobs at once
