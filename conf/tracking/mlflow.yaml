enabled: true
uri: ${oc.env:MLFLOW_TRACKING_URI,sqlite:///runs/mlflow.db}
