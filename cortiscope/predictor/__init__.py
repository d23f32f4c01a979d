"""The exported predictor. Nothing here imports scikit-learn, torch, Hydra or MLflow."""

PREDICTOR = "predictor.zip"
"""The name of its file, in a run's folder and in the library."""
DOCUMENT = "predictor.json"
"""The file within it that holds the card, and says how to build the parts."""
