# How networks are trained. Other models ignore it.
max_epochs: 40       # 0 keeps the closed-form start
patience: 4          # epochs without a gain on the inner fold before training stops
steps: 25            # batches in an epoch
batch_size: 64
learning_rate: 0.01
accelerator: auto    # a GPU if there is one; or cpu, gpu
devices: 1           # GPUs or CPU processes of one machine, which share each batch by DDP
resume: null         # another run's folder to take checkpoints from; those in `out` always count
