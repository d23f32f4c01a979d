# What Optuna searches for model=speech, unless it is told otherwise.
model.representation: mel,mfcc,lpc,lsf
model.units: 15,30,60
trainer.learning_rate: tag(log,interval(0.002,0.03))
