"""ONNX graphs as a predictor stores them, and the checks that come before they run."""
