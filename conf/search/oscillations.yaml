# What Optuna searches for model=oscillations, unless it is told otherwise.
model.detector: peaks,cyclic
model.with_baf: false,true
model.head: logistic,svm
model.decorrelate: true,false
