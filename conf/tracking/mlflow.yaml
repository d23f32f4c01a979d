enabled: true
uri: ${oc.env:MLFLOW_TRACKING_URI,sqlite:///runs/mlflow.db}
# Whether a server also gets what concerns single subjects: names, paths, predictions, the report
# and the predictor. A store in this machine's files always does.
subject_data: false
