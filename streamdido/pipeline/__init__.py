"""Settings, the predict-then-learn step, the prediction record and the model file."""
