"""The exported predictor. Nothing here imports scikit-learn, torch, Hydra or MLflow."""
