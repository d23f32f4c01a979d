# What Optuna searches for model=envelope, unless it is told otherwise.
model.branches: 4,8,16,32
trainer.learning_rate: tag(log,interval(0.001,0.03))
