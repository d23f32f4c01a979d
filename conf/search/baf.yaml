# What Optuna searches for model=baf, unless it is told otherwise.
model.wavelet: meyer,db4,sym8
model.cost: entropy,supervised,hybrid
model.statistic: energy,sd,max
model.head: logistic,svm
model.decorrelate: true,false
